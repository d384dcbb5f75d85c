package codec

import (
	"bytes"
	"encoding"
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/durable/durable/internal/value/codec/shape"
)

// Most results are structs of strings, integers and booleans. Such a flat value comes back
// from JSON as it was, and what this package wrote of it can be read in one pass.

// flat is what is known of a flat type. It has keys if it is a struct, each as in `"name":`.
type flat struct{ keys []string }

// flatOf returns nil unless the type is flat.
func flatOf(t reflect.Type) *flat {
	if t.Kind() != reflect.Struct || hasMethods(t) {
		if isScalar(t) {
			return new(flat)
		}
		return nil
	}
	f, seen := &flat{keys: []string{}}, map[string]bool{}
	for field := range t.Fields() {
		name, option, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name == "" {
			name = field.Name
		}
		unusual := strings.ContainsFunc(strings.ToLower(name), func(r rune) bool { return r != '_' && (r < 'a' || r > 'z') && (r < '0' || r > '9') })
		if unusual || seen[strings.ToLower(name)] || !field.IsExported() || field.Anonymous || !isScalar(field.Type) || option != "" && option != "omitempty" {
			return nil
		}
		f.keys, seen[strings.ToLower(name)] = append(f.keys, `"`+name+`":`), true
	}
	return f
}

func isScalar(t reflect.Type) bool {
	k := t.Kind()
	return (k == reflect.String || reflect.Bool <= k && k <= reflect.Uint64) && t != numberType && !hasMethods(t)
}

func hasMethods(t reflect.Type) bool {
	return shape.Has[json.Marshaler](t) || shape.Has[encoding.TextMarshaler](t) ||
		shape.Has[json.Unmarshaler](t) || shape.Has[encoding.TextUnmarshaler](t)
}

// Flat reports whether every value of T that [Encode] accepts is decoded as it was.
func Flat[T any]() bool { return verdictFor[T]().flat != nil }

// decodeFlat reports false for anything unusual, errors included.
func decodeFlat[T any](data []byte) (none T, ok bool) {
	f := verdictFor[T]().flat
	if f == nil {
		return none, false
	}
	p := new(T)
	v := reflect.ValueOf(p).Elem()
	if f.keys == nil {
		data, ok = readScalar(data, v)
		return *p, ok && len(data) == 0
	}
	before := byte('{')
	for i, key := range f.keys {
		if len(data) > len(key) && data[0] == before && string(data[1:1+len(key)]) == key {
			if data, ok = readScalar(data[1+len(key):], v.Field(i)); !ok {
				return none, false
			}
			before = ','
		}
	}
	return *p, before == ',' && string(data) == "}"
}

// readScalar sets v from the start of data, and returns the rest.
func readScalar(data []byte, v reflect.Value) (rest []byte, ok bool) {
	switch v.Kind() {
	case reflect.Bool:
		if rest, ok = bytes.CutPrefix(data, []byte("true")); ok {
			v.SetBool(true)
			return rest, true
		}
		return bytes.CutPrefix(data, []byte("false"))
	case reflect.String:
		if len(data) == 0 || data[0] != '"' {
			return nil, false
		}
		text, rest, closed := bytes.Cut(data[1:], []byte(`"`))
		for _, c := range text {
			if c < ' ' || c == '\\' {
				return nil, false
			}
		}
		v.SetString(string(text))
		return rest, closed && utf8.Valid(text)
	default:
	}
	end := 0
	for end < len(data) && '0' <= data[end] && data[end] <= '9' {
		end++
	}
	n, err := strconv.ParseUint(string(data[:end]), 10, 63)
	switch {
	case err != nil, end > 1 && data[0] == '0':
		return nil, false
	case v.CanInt() && !v.OverflowInt(int64(n)):
		v.SetInt(int64(n))
	case v.CanUint() && !v.OverflowUint(n):
		v.SetUint(n)
	default:
		return nil, false
	}
	return data[end:], true
}
