package errrec

import (
	"bytes"
	"encoding"
	"encoding/base64"
	"encoding/json"
	"reflect"
	"strconv"

	"github.com/durable/durable/internal/value/codec/shape"
)

// parse returns the tree in the value of a link, or nil if it is damaged.
func parse(value json.RawMessage) (tree any) {
	d := json.NewDecoder(bytes.NewReader(value))
	d.UseNumber()
	if d.Decode(&tree) != nil {
		return nil
	}
	return tree
}

// A reader undoes a writer. The type may have changed since: whatever no longer
// fits stays zero.
type reader struct {
	held []error
}

func (r reader) fill(v reflect.Value, tree any, depth int) {
	if tree == nil || depth > 2*maxNesting {
		return
	}
	s, isText := textIn(tree)
	if isText && hasForm(v.Type()) {
		readForm(v, []byte(s))
		return
	}
	if number, ok := tree.(json.Number); ok {
		s = string(number)
	}
	list, _ := tree.([]any)
	object, _ := tree.(map[string]any)
	switch kind := v.Kind(); {
	case isNumeric(v.Type()):
		readNumeric(v, s, tree == true)
	case kind == reflect.String && isText:
		v.SetString(s)
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		r.fill(v.Elem(), tree, depth+1)
	case kind == reflect.Struct:
		for i := range v.NumField() {
			r.fill(shape.Expose(v.Field(i)), object[v.Type().Field(i).Name], depth+1)
		}
	case isError(v.Type()):
		if i, err := strconv.Atoi(s); err == nil && i >= 0 && i < len(r.held) {
			assign(v, reflect.ValueOf(r.held[i]))
		}
	case kind == reflect.Interface:
		if name, _ := object["type"].(string); dynamicTypes[name] != nil {
			inner := reflect.New(dynamicTypes[name]).Elem()
			r.fill(inner, object["value"], depth+1)
			assign(v, inner)
		}
	case shape.IsBytes(v.Type()):
		if b, err := base64.StdEncoding.DecodeString(s); err == nil && kind == reflect.Slice {
			v.SetBytes(b)
		} else if err == nil {
			copy(v.Bytes(), b)
		}
	case kind == reflect.Slice, kind == reflect.Array:
		if kind == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), len(list), len(list)))
		}
		for i := range min(len(list), v.Len()) {
			r.fill(v.Index(i), list[i], depth+1)
		}
	case kind == reflect.Map:
		r.entries(v, list, depth)
	}
}

func (r reader) entries(v reflect.Value, pairs []any, depth int) {
	v.Set(reflect.MakeMap(v.Type()))
	for _, entry := range pairs {
		pair, _ := entry.([]any)
		if len(pair) != 2 {
			continue
		}
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		r.fill(key, pair[0], depth+1)
		r.fill(value, pair[1], depth+1)
		if key.Comparable() {
			v.SetMapIndex(key, value)
		}
	}
}

func assign(v, value reflect.Value) {
	if value.Type().AssignableTo(v.Type()) {
		v.Set(value)
	}
}

// textIn returns the string that a text was written from.
func textIn(tree any) (string, bool) {
	if object, ok := tree.(map[string]any); ok {
		encoded, ok := object["base64"].(string)
		b, err := base64.StdEncoding.DecodeString(encoded)
		return string(b), ok && err == nil
	}
	s, ok := tree.(string)
	return s, ok
}

func readForm(v reflect.Value, form []byte) {
	var err error
	panicked := attempt(func() {
		if self := v.Addr().Interface(); hasTextForm(v.Type()) {
			err = self.(encoding.TextUnmarshaler).UnmarshalText(form)
		} else {
			err = self.(json.Unmarshaler).UnmarshalJSON(form)
		}
	})
	if panicked != nil || err != nil {
		v.SetZero()
	}
}

func readNumeric(v reflect.Value, s string, truth bool) {
	switch {
	case v.CanInt():
		if n, err := strconv.ParseInt(s, 10, v.Type().Bits()); err == nil {
			v.SetInt(n)
		}
	case v.CanUint():
		if n, err := strconv.ParseUint(s, 10, v.Type().Bits()); err == nil {
			v.SetUint(n)
		}
	case v.CanFloat():
		if x, err := strconv.ParseFloat(s, 64); err == nil {
			v.SetFloat(x)
		}
	case v.CanComplex():
		if x, err := strconv.ParseComplex(s, 128); err == nil {
			v.SetComplex(x)
		}
	default:
		v.SetBool(truth)
	}
}
