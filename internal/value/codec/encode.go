// Package codec stores Go values as JSON, and refuses those that JSON would alter.
//
// Some changes lose no data and are accepted. Inside an interface, integers come
// back as float64, structs as maps, and types with a form of their own, such as
// time.Time, as that form. A time loses its monotonic reading and the name of its
// zone. Unexported fields beside exported ones are not stored: see [Dropped].
// For a run's input, package residue makes up for these.
package codec

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"
)

// maxPooled keeps the buffers of large values out of the pools.
const maxPooled = 64 << 10

type encoder struct {
	buf  bytes.Buffer
	json *json.Encoder
}

var encoders = sync.Pool{New: func() any {
	e := new(encoder)
	e.json = json.NewEncoder(&e.buf)
	e.json.SetEscapeHTML(false)
	return e
}}

// Encode returns v as compact JSON in valid UTF-8, with no raw NUL and no HTML
// escaping. If v would not come back whole, the error names the field and the fix.
func Encode[T any](v T) ([]byte, error) {
	switch p := any(&v).(type) {
	case *int:
		return strconv.AppendInt(nil, int64(*p), 10), nil
	case *struct{}:
		return []byte("{}"), nil
	}
	if err := Check[T](); err != nil {
		return nil, err
	}
	// Through a pointer, JSON finds marshalers with a pointer receiver. The copy
	// keeps v itself off the heap in the cases above.
	return encode(new(v))
}

func encode(pointer any) ([]byte, error) {
	v := reflect.ValueOf(pointer).Elem()
	data, err := marshal(pointer, v)
	if err == nil {
		return data, nil
	}
	if f := locate(v); f != nil {
		return nil, f.in(v.Type())
	}
	return nil, fmt.Errorf("cannot store %s: %w", v.Type(), err)
}

// locate looks again, at more cost, for the place where marshal failed.
func locate(v reflect.Value) (f *flaw) {
	defer func() { _ = recover() }() // marshal has reported the same panic
	return inspector{thorough: true}.value(v, 0)
}

func marshal(pointer any, v reflect.Value) (data []byte, err error) {
	defer func() {
		if r := recover(); r != nil {
			data, err = nil, fmt.Errorf("a marshaler panicked: %v", r)
		}
	}()
	if f := (inspector{}).value(v, 0); f != nil {
		return nil, errors.New(f.reason)
	}
	e := encoders.Get().(*encoder)
	e.buf.Reset()
	if err := e.json.Encode(pointer); err != nil {
		return nil, err
	}
	data = bytes.Clone(bytes.TrimSuffix(e.buf.Bytes(), []byte("\n")))
	if e.buf.Cap() <= maxPooled {
		encoders.Put(e)
	}
	if !utf8.Valid(data) {
		return nil, errors.New("a marshaler wrote invalid UTF-8; use []byte for binary data")
	}
	return data, nil
}

// A flaw is the reason why a part of a type or value cannot be stored.
type flaw struct {
	path   string
	reason string
}

// maxPath bounds a path in a message; that of a cycle has no end.
const maxPath = 200

// under returns f as seen from one level further out.
func (f *flaw) under(segment string) *flaw {
	path := segment + f.path
	if len(path) > maxPath {
		path = strings.ToValidUTF8(path[:maxPath], "") + "..."
	}
	return &flaw{path, f.reason}
}

func (f *flaw) in(t reflect.Type) error {
	if f.path == "" {
		return fmt.Errorf("cannot store %s: %s", t, f.reason)
	}
	return fmt.Errorf("cannot store %s: at %s: %s", t, trimPath(f.path), f.reason)
}

func trimPath(path string) string { return strings.TrimPrefix(path, ".") }
