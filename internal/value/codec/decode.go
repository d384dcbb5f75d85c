package codec

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"sync"
	"unicode/utf8"
)

const jsonSpace = " \t\r\n"

// Decode returns the value that data holds, ignoring fields that T lacks. It
// neither keeps nor changes data. With an error, the value is zero.
func Decode[T any](data []byte) (T, error) {
	if v, ok := decodeScalar[T](data); ok {
		return v, nil
	}
	if hasUserCode[T]() {
		data = bytes.Clone(data)
	}
	v := new(T)
	if err := unmarshal(data, v); err != nil {
		var zero T
		return zero, fmt.Errorf("cannot decode into %s: %w", reflect.TypeFor[T](), err)
	}
	return *v, nil
}

// DecodeStored is like [Decode], and also names the stored fields that T no
// longer has, once each. It cannot see into a type that unmarshals itself.
func DecodeStored[T any](data []byte) (v T, lost []string, err error) {
	if v, ok := decodeScalar[T](data); ok {
		return v, nil, nil
	}
	if p := new(T); decodeWhole(data, p, !hasUserCode[T]()) {
		return *p, nil, nil
	}
	if v, err = Decode[T](data); err != nil {
		return v, nil, err
	}
	w := newWalker(data, false)
	if err := w.value(reflect.TypeFor[T](), ""); err != nil {
		var zero T
		return zero, nil, err
	}
	return v, w.lost, nil
}

// DecodeStrict decodes JSON that a person typed. It refuses unknown and repeated
// fields, wrong types, trailing data, invalid UTF-8, and integers that an
// interface would round, and says at which line and column.
func DecodeStrict[T any](data []byte) (T, error) {
	var zero T
	if len(bytes.Trim(data, jsonSpace)) == 0 {
		return zero, errors.New("the input is empty; want JSON")
	}
	w := newWalker(data, true)
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 {
			return zero, w.errorAt(i, "", "the text is not valid UTF-8")
		}
		i += size
	}
	// With a space added, an early end is reported past the last character.
	var syntax *json.SyntaxError
	if err := json.Unmarshal(append(bytes.Clone(data), ' '), new(json.RawMessage)); errors.As(err, &syntax) {
		return zero, w.errorAt(int(syntax.Offset)-1, "", "%v", err)
	}
	if err := w.value(reflect.TypeFor[T](), ""); err != nil {
		return zero, err
	}
	return Decode[T](data)
}

func hasUserCode[T any]() bool { return verdictFor[T]().userCode }

func unmarshal(data []byte, into any) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("an unmarshaler panicked: %v", r)
		}
	}()
	return json.Unmarshal(data, into)
}

// decodeScalar decodes the commonest results without reflection. It reports
// false for anything unusual, errors included.
func decodeScalar[T any](data []byte) (v T, ok bool) {
	switch p := any(&v).(type) {
	case *struct{}:
		ok = string(data) == "{}"
	case *bool:
		*p = string(data) == "true"
		ok = *p || string(data) == "false"
	case *int:
		// Atoi alone would let "+1" and "01" through.
		if len(data) > 0 && len(data) < 20 && (len(data) == 1 || data[0] > '0') {
			n, err := strconv.Atoi(string(data))
			*p, ok = n, err == nil
		}
	case *string:
		if len(data) < 2 || data[0] != '"' || data[len(data)-1] != '"' {
			return v, false
		}
		text := data[1 : len(data)-1]
		for _, c := range text {
			if c < ' ' || c == '"' || c == '\\' {
				return v, false
			}
		}
		*p, ok = string(text), utf8.Valid(text)
	default:
		return decodeFlat[T](data)
	}
	return v, ok
}

type decoder struct {
	source bytes.Reader
	json   *json.Decoder
}

var decoders = sync.Pool{New: func() any {
	d := new(decoder)
	d.json = json.NewDecoder(&d.source)
	d.json.DisallowUnknownFields()
	return d
}}

// decodeWhole reports whether data decoded with no field to spare. The decoder
// works on its own copy of data, which it overwrites later if reuse is set.
func decodeWhole(data []byte, into any, reuse bool) (ok bool) {
	defer func() { ok = recover() == nil && ok }()
	d := decoders.Get().(*decoder)
	data = bytes.TrimRight(data, jsonSpace)
	d.source.Reset(data)
	start := d.json.InputOffset()
	if d.json.Decode(into) != nil || d.json.InputOffset()-start != int64(len(data)) {
		return false
	}
	if reuse && len(data) <= maxPooled {
		d.source.Reset(nil)
		decoders.Put(d)
	}
	return true
}
