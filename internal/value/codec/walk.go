package codec

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/durable/durable/internal/value/codec/shape"
)

// maxLost bounds the list of lost fields.
const maxLost = 100

// A walker reads well-formed JSON beside a Go type, to find where the two
// disagree, which encoding/json does not tell.
type walker struct {
	data   []byte
	tokens *json.Decoder
	strict bool     // a disagreement is an error
	lost   []string // otherwise, the fields that the type lacks
}

func newWalker(data []byte, strict bool) *walker {
	w := &walker{data: data, tokens: json.NewDecoder(bytes.NewReader(data)), strict: strict}
	w.tokens.UseNumber()
	return w
}

// next returns the offset of the next token.
func (w *walker) next() int {
	return len(w.data) - len(bytes.TrimLeft(w.data[w.tokens.InputOffset():], jsonSpace+",:"))
}

func (w *walker) errorAt(offset int, path, format string, args ...any) error {
	before := w.data[:max(0, min(offset, len(w.data)))]
	line := bytes.Count(before, []byte("\n")) + 1
	column := utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1
	if path != "" {
		path = "at " + printable(trimPath(path)) + ": "
	}
	return fmt.Errorf("line %d, column %d: %s%s", line, column, path, fmt.Sprintf(format, args...))
}

// printable escapes what a terminal or a log would act on.
func printable(s string) string {
	quoted := fmt.Sprintf("%q", s)
	return quoted[1 : len(quoted)-1]
}

func extend(path, segment string) string {
	if len(path) > maxPath {
		return path
	}
	return path + fmt.Sprintf("%.*s", maxPath, segment)
}

func (w *walker) value(t reflect.Type, path string) error {
	inner := t
	for i := 0; inner.Kind() == reflect.Pointer && i < maxDepth; i++ {
		inner = inner.Elem()
	}
	kind, first := inner.Kind(), w.data[w.next()]
	isAny := kind == reflect.Interface && inner.NumMethod() == 0
	switch {
	case shape.Unmarshals(inner):
	case first == '{' && (kind == reflect.Struct || kind == reflect.Map || isAny):
		return w.object(inner, path)
	case first == '[' && (kind == reflect.Slice || kind == reflect.Array || isAny):
		return w.list(inner, path)
	}
	return w.leaf(t, path, isAny)
}

func (w *walker) skip() error { return w.tokens.Decode(new(json.RawMessage)) }

func (w *walker) leaf(t reflect.Type, path string, isAny bool) error {
	at := w.next()
	var raw json.RawMessage
	if err := w.tokens.Decode(&raw); err != nil || !w.strict {
		return err
	}
	if isAny && len(bytes.Trim(raw, "-0123456789")) == 0 {
		if f := inspectNumber(string(raw)); f != nil {
			return w.errorAt(at, path, "%s", f.reason)
		}
	}
	var mismatch *json.UnmarshalTypeError
	switch err := unmarshal(raw, reflect.New(t).Interface()); {
	case errors.As(err, &mismatch):
		return w.errorAt(at, path, "want %s, got %.60s", mismatch.Type, mismatch.Value)
	case err != nil:
		return w.errorAt(at, path, "%v", err)
	}
	return nil
}

func (w *walker) list(t reflect.Type, path string) error {
	if _, err := w.tokens.Token(); err != nil {
		return err
	}
	elem := t
	if t.Kind() != reflect.Interface {
		elem = t.Elem()
	}
	for i := 0; w.tokens.More(); i++ {
		segment := "[]"
		if w.strict {
			if t.Kind() == reflect.Array && i == t.Len() {
				return w.errorAt(w.next(), path, "too many elements for %s", t)
			}
			segment = fmt.Sprintf("[%d]", i)
		}
		if err := w.value(elem, extend(path, segment)); err != nil {
			return err
		}
	}
	_, err := w.tokens.Token()
	return err
}

func (w *walker) object(t reflect.Type, path string) error {
	if _, err := w.tokens.Token(); err != nil {
		return err
	}
	seen := map[string]bool{}
	for w.tokens.More() {
		at := w.next()
		token, err := w.tokens.Token()
		if err != nil {
			return err
		}
		name, _ := token.(string)
		field, known := member(t, name)
		switch {
		case w.strict && !known:
			err = w.errorAt(at, path, "unknown field %.60q; %s", name, listFields(t))
		case w.strict && seen[field.Name]:
			err = w.errorAt(at, path, "%.60q is given twice", name)
		case !known:
			if lost := trimPath(extend(path, "."+name)); len(w.lost) < maxLost && !slices.Contains(w.lost, lost) {
				w.lost = append(w.lost, lost)
			}
			err = w.skip()
		case field.Quoted:
			err = w.skip()
		case t.Kind() == reflect.Struct || w.strict:
			err = w.value(field.Type, extend(path, "."+name))
		default:
			err = w.value(field.Type, extend(path, "[]"))
		}
		if err != nil {
			return err
		}
		seen[field.Name] = true
	}
	_, err := w.tokens.Token()
	return err
}

// member finds where JSON puts the entry of an object that it decodes into t.
func member(t reflect.Type, name string) (shape.Field, bool) {
	switch t.Kind() {
	case reflect.Interface:
		return shape.Field{Name: name, Type: t}, true
	case reflect.Map:
		return shape.Field{Name: name, Type: t.Elem()}, true
	}
	fields := shape.Of(t).Stored
	i := slices.IndexFunc(fields, func(f shape.Field) bool { return f.Name == name })
	if i < 0 {
		i = slices.IndexFunc(fields, func(f shape.Field) bool { return strings.EqualFold(f.Name, name) })
	}
	if i < 0 {
		return shape.Field{}, false
	}
	return fields[i], true
}

func listFields(t reflect.Type) string {
	var names []string
	for _, f := range shape.Of(t).Stored {
		names = append(names, f.Name)
	}
	if len(names) == 0 {
		return "there are no fields"
	}
	return "the fields are " + strings.Join(names, ", ")
}
