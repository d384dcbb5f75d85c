// Package steppath spells a step's identity as one string, and reads it back.
// The spelling is part of the stored format.
//
//	path    = { segment "/" } name key
//	segment = text | text number | value     a Scope or keyed item, a loop, an item
//	name    = text | "$" kind [ "." text ]   a task, or a step of the library's own
//	key     = ":" id | number | value
//	number  = "#" count
//	value   = "=" 32 hex digits number       an input's fingerprint, and its count
//
// Text has the separators, control characters and bytes that are not UTF-8
// written as %XX, so different identities never share a path and every path is
// valid UTF-8. An id keeps its separators, because nothing follows it.
package steppath

import (
	"encoding/hex"
	"strconv"
	"strings"
	"unicode/utf8"
)

// The kinds of step that the library makes itself. A task has the empty kind.
const (
	Now    = "now"
	UUID   = "uuid"
	Sleep  = "sleep"
	Signal = "signal"
	Prompt = "prompt"
	Send   = "send"
	Child  = "child"
	Start  = "start"
	Await  = "await"
	Race   = "race"
	Undo   = "undo"
)

// The kinds of note: a decision of the engine's, kept among a run's steps.
const (
	// Stop says where a loop was stopped.
	Stop = "stop"
	// At says where a loop stood on its branch.
	At = "at"
	// Shared says that several goroutines made equal calls.
	Shared = "shared"
	// Blame says which failures a run ended with.
	Blame = "blame"
)

// Name spells the name of a task of a kind.
func Name(kind, task string) string {
	switch {
	case kind == "":
		return Text(task)
	case task == "":
		return "$" + kind
	default:
		return "$" + kind + "." + Text(task)
	}
}

// Text spells a user's name for a scope, loop, item or task.
func Text(s string) string { return escape(s, true) }

// ID spells the key of a step with a StepID.
func ID(id string) string { return ":" + escape(id, false) }

// Number spells the key of the n-th call, or loop, of a name.
func Number(n int) string { return "#" + strconv.Itoa(n) }

// Value spells the key of the n-th call, or item, with a fingerprint.
func Value(sum [16]byte, n int) string { return WithValue("", sum, n) }

// WithValue returns prefix followed by [Value], in one allocation.
func WithValue(prefix string, sum [16]byte, n int) string {
	b := append(append(make([]byte, 0, 128), prefix...), '=')
	b = append(hex.AppendEncode(b, sum[:]), '#')
	return string(strconv.AppendInt(b, int64(n), 10))
}

// Sum returns the fingerprint in a key that [Value] made.
func Sum(key string) (sum [16]byte, ok bool) {
	if len(key) < 33 || key[0] != '=' {
		return sum, false
	}
	_, err := hex.Decode(sum[:], []byte(key[1:33]))
	return sum, err == nil
}

// Split cuts a path into its scope, which is empty or ends with a slash, its
// name and its key. It accepts any string.
func Split(path string) (scope, name, key string) {
	head := path
	if i := strings.IndexByte(path, ':'); i >= 0 {
		head = path[:i]
	}
	start := strings.LastIndexByte(head, '/') + 1
	end := start
	for end < len(head) && head[end] != '#' && head[end] != '=' {
		end++
	}
	return path[:start], path[start:end], path[end:]
}

// Step is a path as people read it.
type Step struct {
	// Name is the whole identity, shortened. Unlike a path, it may be ambiguous.
	Name       string
	Kind, Task string
	// ID is the StepID, or the key of an item of a Map.
	ID string
	// InLoop reports that the step is inside a loop, a Parallel or a Race.
	InLoop bool
}

// Label returns the step's task, with its kind if it has one.
func (s Step) Label() string {
	if s.Kind == "" || s.Task == "" {
		return s.Kind + s.Task
	}
	return s.Kind + " " + s.Task
}

// Parse reads a path. It accepts any string.
func Parse(path string) Step {
	scope, name, key := Split(path)
	s := Step{InLoop: strings.Contains(scope, "#")}
	s.Kind, s.Task = parseName(name)
	label := s.Label()

	// A Map is a loop named after its task. Saying the name once is enough.
	parent, last := cutLast(scope)
	if loop, n, ok := strings.Cut(last, "#"); ok && loop == name {
		scope, label = parent, label+count(n)
	}
	if scope != "" {
		label = Scope(scope) + "/" + label
	}
	if id, ok := strings.CutPrefix(key, ":"); ok {
		s.ID = Unescape(id)
		s.Name = label + "/" + s.ID
	} else {
		s.Name = label + segment(key)
	}
	return s
}

// Scope returns a scope as people read it.
func Scope(scope string) string {
	parts := strings.Split(strings.TrimSuffix(scope, "/"), "/")
	for i, p := range parts {
		parts[i] = segment(p)
	}
	return strings.Join(parts, "/")
}

func parseName(name string) (kind, task string) {
	if rest, ok := strings.CutPrefix(name, "$"); ok {
		kind, name, _ = strings.Cut(rest, ".")
	}
	return kind, Unescape(name)
}

func cutLast(scope string) (parent, last string) {
	scope = strings.TrimSuffix(scope, "/")
	i := strings.LastIndexByte(scope, '/') + 1
	return scope[:i], scope[i:]
}

func segment(s string) string {
	text, n, _ := strings.Cut(s, "#")
	if _, ok := Sum(text); ok {
		return "(" + text[1:9] + ")" + count(n)
	}
	return Unescape(text) + count(n)
}

func count(n string) string {
	if n == "" || n == "1" {
		return ""
	}
	return "#" + n
}

func escape(s string, separators bool) string {
	const digits = "0123456789ABCDEF"
	var out []byte
	copied := 0
	for i := 0; i < len(s); {
		c, size := s[i], 1
		var special bool
		switch {
		case c >= utf8.RuneSelf:
			_, size = utf8.DecodeRuneInString(s[i:])
			special = size == 1
		case c < ' ', c == '%', c == 0x7f:
			special = true
		case c == '/', c == ':', c == '#', c == '=', c == '$':
			special = separators
		}
		if special {
			out = append(append(out, s[copied:i]...), '%', digits[c>>4], digits[c&15])
			copied = i + 1
		}
		i += size
	}
	if out == nil {
		return s
	}
	return string(append(out, s[copied:]...))
}

// Unescape returns the text that [Text] spelled.
func Unescape(s string) string {
	if !strings.Contains(s, "%") {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '%' && i+2 < len(s) {
			if n, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
			}
		}
		out = append(out, c)
	}
	return string(out)
}
