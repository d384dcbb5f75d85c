package causes

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestWhichMessagesShareACause(t *testing.T) {
	for name, c := range map[string]struct{ messages, want []string }{
		"equal": {[]string{"boom", "bang", "boom"}, []string{"2: boom, items 1, 3", "1: bang, item 2"}},
		"addresses": {
			[]string{"GET https://a/1: 401 Unauthorized", "GET https://a/b: 401 Unauthorized", "GET https://a/3: 404 Not Found"},
			[]string{"2: GET …: 401 Unauthorized, items 1, 2", "1: GET https://a/3: 404 Not Found, item 3"},
		},
		"codes":  {[]string{"exit status 1", "exit status 2", "HTTP 500", "HTTP 502"}, []string{"1: exit status 1, item 1", "1: exit status 2, item 2", "1: HTTP 500, item 3", "1: HTTP 502, item 4"}},
		"rows":   {[]string{"row 401: no name", "row 7: no name"}, []string{"2: row …: no name, items 1, 2"}},
		"quotes": {[]string{`"Ann Lee" is no number`, `"Bo" is no number`}, []string{"2: … is no number, items 1, 2"}},
		"keys":   {[]string{"no user ann", "no user bob"}, []string{`2: no user …, items 1 ("ann"), 2 ("bob")`}},
		"JSON":   {[]string{`{"error": "no key"}`, `{"error": "no name"}`}, []string{`1: {"error": "no key"}, item 1`, `1: {"error": "no name"}, item 2`}},
		"lines":  {[]string{"boom\none", "boom\ntwo", "boom", "boom"}, []string{"4: boom, such as items 1, 2, 3"}},
	} {
		var tally Tally
		for i, message := range c.messages {
			key, _ := strings.CutPrefix(message, "no user ")
			if key == message {
				key = ""
			}
			tally.Add(message, key, i+1)
		}
		var got []string
		for _, g := range tally.Groups() {
			got = append(got, g.String())
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestTallyIsBounded(t *testing.T) {
	var tally Tally
	for i := 3 * maxGroups; i > 0; i-- {
		word := strings.Map(func(r rune) rune { return r - '0' + 'a' }, fmt.Sprint(i))
		tally.Add(word+strings.Repeat(" long", 1000), "", i)
	}
	groups := tally.Groups()
	assert.Len(t, groups, maxGroups+1)
	assert.Equal(t, "2,000: other causes, such as items 1, 2, 3", groups[0].String())
	assert.LessOrEqual(t, len(groups[1].Text), maxText+len(varies))
}
