// Package residue keeps what JSON loses of a run's input, so that the workflow can
// be given the same value again. Where that cannot be done, it names the place.
//
// A residue is stored, so it is part of the format. It is a JSON object from a path
// to the notes of the values at that path. A path is made of JSON field names, each
// after a dot, "[]" for the elements of a list or a map, and "()" for what an
// interface holds. The notes are:
//
//	of a time           its zone, as package zone describes it
//	of an interface     the type that it holds, unless JSON gives that type back
//	of a slice or map   "empty" if omitempty left it out and it is not nil
//	of a RawMessage     "nil", or its white space, as runs of offset and characters
//
// A path lists each of its notes once, and then a text that says which value has which:
// "0" is the first note, "1" the next, and so on through Unicode. Values come in the order
// of lists and of sorted map keys, and the text repeats if it is shorter than they are.
//
// Notes hold none of the input's data, and nothing of fields that are unexported or tagged "-".
package residue

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"

	"github.com/durable/durable/internal/value/codec"
)

// maxSize is small because a run's detail is read with every list of runs.
const maxSize = 64 << 10

// Of returns the residue of v, whose JSON is data, or nil if JSON loses nothing. If v
// would not come back whole even so, lost says where, and what to change.
func Of[T any](v T, data []byte) (residue json.RawMessage, lost string) {
	if plain(reflect.TypeFor[T]()) {
		return nil, ""
	}
	original := reflect.ValueOf(&v).Elem()
	w := walker{notes: notes{}}
	w.value(original, "", false)
	residue = w.notes.encode()
	tooLarge := len(residue) > maxSize
	if tooLarge {
		residue = nil
	}
	back, err := codec.Decode[T](data)
	if err != nil { // The error may quote the data.
		return residue, "its JSON does not decode; mend the marshaler or the unmarshaler of its type"
	}
	if err := Restore(&back, residue); err != nil {
		return residue, err.Error() + ", or convert the time with UTC"
	}
	d := compare(original, reflect.ValueOf(&back).Elem(), 0)
	switch {
	case d == nil:
		return residue, ""
	case tooLarge:
		d.reason = fmt.Sprintf("the input's time zones, types inside interfaces and spacing of raw JSON take more than %d KiB to record; "+
			"use UTC, fields of concrete types and compact JSON", maxSize>>10)
	}
	return residue, d.String()
}

// Restore gives a value that was decoded from JSON what its residue kept. Notes for
// fields that its type no longer has are passed over.
func Restore[T any](v *T, residue json.RawMessage) error {
	if len(residue) == 0 {
		return nil
	}
	n, err := decode(residue)
	if err != nil {
		return fmt.Errorf("the record of its types and time zones is damaged: %w", err)
	}
	w := walker{notes: n, restoring: true}
	w.value(reflect.ValueOf(v).Elem(), "", false)
	return w.err
}

// A series is the notes of one path.
type series struct {
	distinct []string
	numbers  map[string]rune // of distinct, while notes are added
	order    []rune
	taken    int
}

// notes holds the series of each path.
type notes map[string]*series

func (n notes) add(path, note string) {
	s := n[path]
	if s == nil {
		s = &series{numbers: map[string]rune{}}
		n[path] = s
	}
	number, ok := s.numbers[note]
	if !ok {
		number = '0' + rune(len(s.distinct))
		s.numbers[note], s.distinct = number, append(s.distinct, note)
	}
	s.order = append(s.order, number)
}

// next takes the next note of a path.
func (n notes) next(path string) string {
	s := n[path]
	if s == nil {
		return ""
	}
	s.taken++
	return s.distinct[s.order[(s.taken-1)%len(s.order)]-'0']
}

func (n notes) encode() json.RawMessage {
	lists := map[string][]string{}
	for path, s := range n {
		if len(s.distinct) > 1 || s.distinct[0] != "" {
			lists[path] = append(s.distinct, string(s.order[:period(s.order)]))
		}
	}
	if len(lists) == 0 {
		return nil
	}
	data, _ := json.Marshal(lists) // Strings always marshal.
	return data
}

// period returns the length of the shortest start of order that gives all of it when
// repeated. Any number of rows of one shape then take the room of one.
func period(order []rune) int {
	border := make([]int, len(order)) // the longest start that also ends order[:i+1]
	for i, k := 1, 0; i < len(order); i++ {
		for k > 0 && order[i] != order[k] {
			k = border[k-1]
		}
		if order[i] == order[k] {
			k++
		}
		border[i] = k
	}
	return len(order) - border[len(order)-1]
}

func decode(data []byte) (notes, error) {
	var lists map[string][]string
	if err := json.Unmarshal(data, &lists); err != nil {
		return nil, err
	}
	n := notes{}
	for path, list := range lists {
		last := len(list) - 1
		if last < 1 || list[last] == "" || strings.ContainsFunc(list[last], func(r rune) bool { return r < '0' || int(r-'0') >= last }) {
			return nil, fmt.Errorf("the notes of %q have no order", path)
		}
		n[path] = &series{distinct: list[:last], order: []rune(list[last])}
	}
	return n, nil
}
