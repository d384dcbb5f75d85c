// Package shape answers questions about Go types that several coders share:
// which fields encoding/json sees, which types have a form of their own, and
// which are handles rather than data.
package shape

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unsafe"
)

// A Field is a field of a struct, or of a struct embedded in it.
type Field struct {
	Name   string // in JSON
	Path   string // in Go, through the embedded structs
	Index  []int
	Type   reflect.Type
	Quoted bool // has the ",string" option
	// Indirect is set when the field is behind an embedded pointer, and
	// Unsettable when that pointer is unexported, so JSON cannot allocate it.
	Indirect, Unsettable bool
	tagged               bool
}

// A Struct sorts the fields of a struct type by what encoding/json does with
// them. Fields tagged `json:"-"` are in none of the lists.
type Struct struct {
	Stored     []Field
	Conflicts  []Field // exported, but another field takes or cancels the name
	Unexported []Field
}

var structs sync.Map // reflect.Type to *Struct

// Of describes the struct type t. The result is shared: do not modify it.
func Of(t reflect.Type) *Struct {
	if s, ok := structs.Load(t); ok {
		return s.(*Struct)
	}
	s := new(Struct)
	exported := s.collect(t, Field{}, []reflect.Type{t})
	for i, f := range exported {
		if wins(exported, i) {
			s.Stored = append(s.Stored, f)
		} else {
			s.Conflicts = append(s.Conflicts, f)
		}
	}
	structs.Store(t, s)
	return s
}

// collect returns the exported fields of t and notes the others in s.
func (s *Struct) collect(t reflect.Type, outer Field, open []reflect.Type) (exported []Field) {
	for i := range t.NumField() {
		sf := t.Field(i)
		if Ignored(sf) {
			continue
		}
		_, options, _ := strings.Cut(sf.Tag.Get("json"), ",")
		f := outer
		f.Name, f.tagged = JSONName(sf)
		f.Path = strings.TrimPrefix(outer.Path+"."+sf.Name, ".")
		f.Index = append(slices.Clone(outer.Index), i)
		f.Type = sf.Type
		f.Quoted = slices.Contains(strings.Split(options, ","), "string")

		inner, pointer := sf.Type, sf.Type.Kind() == reflect.Pointer
		if pointer {
			inner = inner.Elem()
		}
		embedded := sf.Anonymous && inner.Kind() == reflect.Struct
		f.Unsettable = f.Unsettable || embedded && pointer && !sf.IsExported()
		switch {
		case embedded && !f.tagged:
			if !slices.Contains(open, inner) {
				f.Indirect = f.Indirect || pointer
				exported = append(exported, s.collect(inner, f, append(open, inner))...)
			}
		case embedded || sf.IsExported():
			exported = append(exported, f)
		default:
			s.Unexported = append(s.Unexported, f)
		}
	}
	return exported
}

// wins applies JSON's rule for one name: the shallowest field, then the tagged one.
func wins(fields []Field, i int) bool {
	f := fields[i]
	for j, rival := range fields {
		if j == i || rival.Name != f.Name || len(rival.Index) > len(f.Index) {
			continue
		}
		if len(rival.Index) < len(f.Index) || rival.tagged || !f.tagged {
			return false
		}
	}
	return true
}

// Ignored reports whether f is blank or tagged `json:"-"`.
func Ignored(f reflect.StructField) bool {
	return f.Name == "_" || f.Tag.Get("json") == "-"
}

// JSONName returns the name of f in JSON, and whether a tag gave it.
func JSONName(f reflect.StructField) (name string, tagged bool) {
	name, _, _ = strings.Cut(f.Tag.Get("json"), ",")
	illegal := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(" !#$%&()*+-./:;<=>?@[]^_{|}~", r)
	}
	if name == "" || strings.ContainsFunc(name, illegal) {
		return f.Name, false
	}
	return name, true
}

// Has reports whether t, or a pointer to t, has the methods of the interface I.
func Has[I any](t reflect.Type) bool {
	return t.Implements(reflect.TypeFor[I]()) || reflect.PointerTo(t).Implements(reflect.TypeFor[I]())
}

// Marshals reports whether t, or a pointer to t, has its own JSON or text form.
func Marshals(t reflect.Type) bool {
	return Has[json.Marshaler](t) || Has[encoding.TextMarshaler](t)
}

// Unmarshals reports whether t, or a pointer to t, reads its own JSON or text form.
func Unmarshals(t reflect.Type) bool {
	return Has[json.Unmarshaler](t) || Has[encoding.TextUnmarshaler](t)
}

// IsBytes reports whether t is a slice or array of plain bytes.
func IsBytes(t reflect.Type) bool {
	return (t.Kind() == reflect.Slice || t.Kind() == reflect.Array) &&
		t.Elem().Kind() == reflect.Uint8 && !Marshals(t.Elem())
}

// Addressable returns v, or a copy of it that has an address.
func Addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	c := reflect.New(v.Type()).Elem()
	c.Set(v)
	return c
}

// Expose lifts the restrictions on v, an addressable value that may have been
// reached through an unexported field.
func Expose(v reflect.Value) reflect.Value {
	if v.CanSet() {
		return v
	}
	return reflect.NewAt(v.Type(), unsafe.Pointer(v.UnsafeAddr())).Elem()
}
