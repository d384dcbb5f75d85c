package steppath

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNames(t *testing.T) {
	value := Value([16]byte{0x3f, 0xa9, 0xc2, 0xd1, 9}, 1)
	for path, want := range map[string]Step{
		"resize:item-3":            {Name: "resize/item-3", Task: "resize", ID: "item-3"},
		"poll#2":                   {Name: "poll#2", Task: "poll"},
		"a%2Fb/book" + value:       {Name: "a/b/book(3fa9c2d1)", Task: "book"},
		"hash#1/hash:src/a.go":     {Name: "hash/src/a.go", Task: "hash", ID: "src/a.go", InLoop: true},
		"hash#2/hash:x":            {Name: "hash#2/x", Task: "hash", ID: "x", InLoop: true},
		"l#1/" + value + "/x#1":    {Name: "l/(3fa9c2d1)/x", Task: "x", InLoop: true},
		"$signal.order.paid#1":     {Name: "signal order.paid", Kind: Signal, Task: "order.paid"},
		"$sleep:until http://a/#b": {Name: "sleep/until http://a/#b", Kind: Sleep, ID: "until http://a/#b"},
		"":                         {},
	} {
		assert.Equal(t, want, Parse(path), path)
	}
}

func FuzzPath(f *testing.F) {
	f.Add("a/b", "t:1", "http://x/%41#=")
	f.Add("\xff", "$\x00", "%")
	f.Fuzz(func(t *testing.T, scope, task, id string) {
		Parse(scope)
		path := Text(scope) + "/" + Name("", task) + ID(id)
		require.True(t, utf8.ValidString(path) && !strings.Contains(path, "\x00"))
		gotScope, _, _ := Split(path)
		require.Equal(t, scope+"/", Unescape(gotScope))
		step := Parse(path)
		require.Equal(t, Step{Name: step.Name, Task: task, ID: id}, step)
	})
}
