// Package causes groups many failures by what they have in common.
//
// Two messages have one cause if they differ only in the words that name a thing: those
// with a digit, a path, an address or quotes, and the item's own key. A status or an exit
// code is not such a word.
package causes

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/durable/durable/internal/order"
)

const (
	// maxGroups bounds the memory. Causes that come later share one group.
	maxGroups = 1000
	maxText   = 300
	// Examples is how many positions a group keeps.
	Examples = 3
	varies   = "…"
)

// Group is the failures with one cause.
type Group struct {
	// Text is their message, with an ellipsis where they differ.
	Text  string
	Count int
	// Positions holds the lowest few of theirs that are known, in order, and Keys the keys of those items.
	Positions []int
	Keys      []string

	words []string
}

// String returns the group as "2,941: 401 Unauthorized, such as items 10, 11, 12".
func (g Group) String() string {
	var b strings.Builder
	b.WriteString(Thousands(g.Count) + ": " + g.Text)
	for i, position := range g.Positions {
		switch {
		case i > 0:
			b.WriteString(", ")
		case g.Count > len(g.Positions) && len(g.Positions) > 1:
			b.WriteString(", such as items ")
		case g.Count > 1 && len(g.Positions) == 1:
			b.WriteString(", such as item ")
		case g.Count > 1:
			b.WriteString(", items ")
		default:
			b.WriteString(", item ")
		}
		if b.WriteString(strconv.Itoa(position)); i < len(g.Keys) && g.Keys[i] != "" {
			fmt.Fprintf(&b, " (%.40q)", g.Keys[i])
		}
	}
	return b.String()
}

// Thousands writes a count with commas.
func Thousands(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return Thousands(n/1000) + "," + strconv.Itoa(1000 + n%1000)[1:]
}

// Tally counts failures. The zero value is ready for use.
type Tally struct {
	byShape map[string]*Group
	groups  []*Group
}

// Add counts a failure. key is its item's, if it has one, and position its place from 1, or zero.
func (t *Tally) Add(message, key string, position int) {
	line, _, _ := strings.Cut(strings.TrimSpace(message), "\n")
	words := split(line)
	shape := shapeOf(words, key)
	g := t.byShape[shape]
	if g == nil && len(t.groups) >= maxGroups {
		shape, words = "\x00", []string{"other", "causes"}
		g = t.byShape[shape]
	}
	if g == nil {
		if t.byShape == nil {
			t.byShape = map[string]*Group{}
		}
		g = &Group{words: words}
		t.byShape[shape], t.groups = g, append(t.groups, g)
	}
	for i := range min(len(words), len(g.words)) {
		if words[i] != g.words[i] {
			g.words[i] = varies + words[i][len(strings.TrimRight(words[i], ":,;")):]
		}
	}
	if g.Count++; position > 0 {
		if at, known := slices.BinarySearch(g.Positions, position); !known && at < Examples {
			kept := min(len(g.Positions)+1, Examples)
			g.Positions, g.Keys = slices.Insert(g.Positions, at, position)[:kept], slices.Insert(g.Keys, at, key)[:kept]
		}
	}
}

// Groups returns the groups, the largest first.
func (t *Tally) Groups() []Group {
	groups := make([]Group, len(t.groups))
	for i, g := range t.groups {
		text := strings.Join(g.words, " ")
		if len(text) > maxText {
			text = text[:maxText] + varies
		}
		groups[i] = Group{Text: strings.ToValidUTF8(text, "\uFFFD"), Count: g.Count, Positions: slices.Clone(g.Positions), Keys: slices.Clone(g.Keys)}
	}
	order.By(groups, func(a, b Group) int { return b.Count - a.Count })
	return groups
}

// split returns a line's first words. What is in double quotes after a space is one word, unless it
// is part of a JSON object, where it is often the cause itself.
func split(line string) (words []string) {
	const maxWords, maxWord = 64, 200
	for object := false; len(words) < maxWords; {
		if line = strings.TrimLeftFunc(line, unicode.IsSpace); line == "" {
			break
		}
		end := 0
		if quoted, err := strconv.QuotedPrefix(line); err == nil && line[0] == '"' && !object {
			end = len(quoted)
		}
		if n := strings.IndexFunc(line[end:], unicode.IsSpace); n >= 0 {
			end += n
		} else {
			end = len(line)
		}
		word := line[:end]
		if object = object || line[0] == '{'; len(word) > maxWord {
			word = word[:maxWord] + varies
		}
		words, line = append(words, strings.Clone(word)), line[end:]
	}
	return words
}

func shapeOf(words []string, key string) string {
	var b strings.Builder
	object := false
	for i, word := range words {
		bare := strings.Trim(word, `:,;.()[]'`)
		switch object = object || word[0] == '{'; {
		case isCode(words, i, bare):
			b.WriteString(bare)
		case bare == key && key != "", strings.ContainsAny(word, `0123456789/\@`), !object && (word[0] == '"' || word[0] == '\''):
			b.WriteString(varies)
		default:
			b.WriteString(word)
		}
		b.WriteByte(' ')
	}
	return b.String()
}

// isCode reports whether a word is a number that says what went wrong, as in
// "exit status 3" and "404 Not Found".
func isCode(words []string, i int, bare string) bool {
	if bare == "" || len(bare) > 5 || !unicode.IsDigit(rune(bare[0])) {
		return false
	}
	if i > 0 {
		before := strings.ToLower(strings.Trim(words[i-1], `:([{"`))
		if slices.Contains([]string{"status", "code", "http", "errno", "error", "exit", "signal", "sqlstate"}, before) {
			return true
		}
	}
	status := len(words[i]) == 3 && words[i] >= "300" && words[i] <= "599"
	return status && (len(words) == 1 || i+1 < len(words) && unicode.IsUpper(rune(words[i+1][0])))
}
