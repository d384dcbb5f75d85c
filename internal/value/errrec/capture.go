package errrec

import (
	"fmt"
	"reflect"
	"slices"
	"unicode/utf8"
	"unsafe"
)

const (
	maxLinks = 8192
	maxDepth = 128
	maxText  = 64 << 10  // of one link
	minText  = 256       // what a link keeps of its text when the budget is spent
	maxValue = 512 << 10 // of one link
	maxBytes = 1 << 20   // the budget for all texts, and again for all values

	// maxScanned bounds the search for sentinels among causes that are not recorded.
	maxScanned = 100_000

	cutText   = "... (truncated)"
	cutCauses = "(further causes were not recorded)"
)

// Capture records err, or returns nil for nil. Whatever exceeds the limits on
// size and depth is cut, and the record shows where.
func Capture(err error) *Record {
	if err == nil {
		return nil
	}
	c := capturer{index: map[identity]int{}, textBudget: maxBytes, valueBudget: maxBytes}
	c.add(err, 0)
	if len(c.omitted) > 0 {
		c.links[c.marker].Matches = scan(c.omitted)
	}
	return &Record{Links: c.links}
}

// An identity is the two words of an interface. Unlike ==, it works for every
// type, and copies of one error share it.
type identity [2]unsafe.Pointer

func identify(err error) identity { return *(*identity)(unsafe.Pointer(&err)) }

type capturer struct {
	links []link
	index map[identity]int

	omitted []error
	marker  int // the link that stands for all omitted errors, if there are any

	textBudget, valueBudget int
}

// add records err and returns the index of its link. It goes depth first, as
// errors.As does, so that a limit leaves the first causes whole.
func (c *capturer) add(err error, depth int) int {
	if i, ok := c.index[identify(err)]; ok {
		return i
	}
	i := len(c.links)
	if i < maxLinks && depth <= maxDepth {
		c.index[identify(err)] = i
		c.links = append(c.links, link{})
		l := c.link(err, depth)
		c.links[i] = l
		return i
	}
	if len(c.omitted) == 0 {
		c.marker = i
		c.links = append(c.links, link{Text: cutCauses, Truncated: true})
	}
	c.omitted = append(c.omitted, err)
	return c.marker
}

func (c *capturer) link(err error, depth int) link {
	l, held := describe(err, c.valueBudget)
	c.valueBudget -= len(l.Value)
	if limit := max(minText, min(maxText, c.textBudget)); len(l.Text) > limit {
		l.Text, l.Truncated = text(clip(string(l.Text), limit)), true
	}
	c.textBudget -= len(l.Text)

	var wrapped []error
	wrapped, l.Joined = unwrap(err)
	l.Wraps, l.Holds = nil, nil
	listed := map[int]bool{}
	for _, cause := range wrapped {
		// Past the limit, repeats go: they change no answer of errors.Is or errors.As.
		if i := c.add(cause, depth+1); len(l.Wraps) < maxLinks && len(c.links) <= maxLinks || !listed[i] {
			l.Wraps, listed[i] = append(l.Wraps, i), true
		}
	}
	for _, cause := range held {
		l.Holds = append(l.Holds, c.add(cause, depth+1))
	}
	return l
}

// describe records err without its causes, and returns the errors in its fields.
func describe(err error, budget int) (link, []error) {
	if r, ok := err.(interface{ origin() *node }); ok {
		n := r.origin()
		l := n.link
		if len(l.Value) > budget || !utf8.Valid(l.Value) {
			l.Value, l.Partial, l.Truncated = nil, true, true
			return l, nil
		}
		return l, n.held
	}
	l := link{Type: typeName(reflect.TypeOf(err)), Text: text(textOf(err)), Sentinel: sentinelName(err)}
	if l.Sentinel != "" {
		return l, nil
	}
	l.Matches = claimed(err)
	if e, ok := err.(interface{ Timeout() bool }); ok {
		attempt(func() { l.Timeout = new(e.Timeout()) })
	}
	if e, ok := err.(interface{ Temporary() bool }); ok {
		attempt(func() { l.Temporary = new(e.Temporary()) })
	}
	w := writer{text: string(l.Text), budget: min(maxValue, budget)}
	l.Value = w.root(reflect.ValueOf(err))
	l.Partial, l.Truncated = w.partial, w.truncated
	return l, w.held
}

func textOf(err error) (s string) {
	r := attempt(func() { s = err.Error() })
	if r == nil {
		return s
	}
	if v := reflect.ValueOf(err); v.Kind() == reflect.Pointer && v.IsNil() {
		return fmt.Sprintf("(a nil %T returned as an error)", err)
	}
	s = fmt.Sprintf("(the Error method of %T panicked)", err)
	attempt(func() { s = fmt.Sprintf("(the Error method of %T panicked: %v)", err, r) })
	return s
}

// clip shortens s to at most limit bytes, the mark of the cut included.
func clip(s string, limit int) string {
	end := max(0, limit-len(cutText))
	for back := 0; back < utf8.UTFMax && end > 0 && !utf8.RuneStart(s[end]); back++ {
		end--
	}
	return s[:end] + cutText
}

// unwrap returns the direct causes of err, and whether it has them as a list.
func unwrap(err error) (causes []error, joined bool) {
	attempt(func() {
		switch e := err.(type) { //nolint:errorlint // the methods of this one link
		case interface{ Unwrap() error }:
			causes = []error{e.Unwrap()}
		case interface{ Unwrap() []error }:
			joined = true
			causes = slices.Clone(e.Unwrap())
		}
	})
	return slices.DeleteFunc(causes, func(e error) bool { return e == nil }), joined
}

// scan names the sentinels that errs and their causes match. Unlike errors.Is,
// it ends on a cycle.
func scan(errs []error) []string {
	found := map[string]bool{}
	for i := 0; i < min(len(errs), maxScanned); i++ {
		for _, name := range append(claimed(errs[i]), sentinelName(errs[i])) {
			found[name] = true
		}
		if len(errs) < maxScanned {
			causes, _ := unwrap(errs[i])
			errs = append(errs, causes...)
		}
	}
	var names []string
	for _, s := range sentinels {
		if found[s.name] {
			names = append(names, s.name)
		}
	}
	return names
}
