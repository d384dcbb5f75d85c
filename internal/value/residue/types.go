package residue

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/durable/durable/internal/value/codec/shape"
)

var (
	timeType   = reflect.TypeFor[time.Time]()
	rawType    = reflect.TypeFor[json.RawMessage]()
	numberType = reflect.TypeFor[json.Number]()
	anyType    = reflect.TypeFor[any]()
	stringType = reflect.TypeFor[string]()
)

// known holds the types that can be rebuilt inside an interface, along with pointers
// to them, and slices and maps of them. No other is known by its name alone.
var known = map[string]reflect.Type{
	"any": anyType, "bool": reflect.TypeFor[bool](), "string": stringType,
	"int": reflect.TypeFor[int](), "int8": reflect.TypeFor[int8](), "int16": reflect.TypeFor[int16](),
	"int32": reflect.TypeFor[int32](), "int64": reflect.TypeFor[int64](),
	"uint": reflect.TypeFor[uint](), "uint8": reflect.TypeFor[uint8](), "uint16": reflect.TypeFor[uint16](),
	"uint32": reflect.TypeFor[uint32](), "uint64": reflect.TypeFor[uint64](),
	"float32": reflect.TypeFor[float32](), "float64": reflect.TypeFor[float64](),
	"time.Time": timeType, "time.Duration": reflect.TypeFor[time.Duration](), "uuid.UUID": reflect.TypeFor[uuid.UUID](),
	"json.Number": numberType, "json.RawMessage": rawType, "struct{}": reflect.TypeFor[struct{}](),
}

// fromJSON reports whether JSON puts values of type t in an interface.
func fromJSON(t reflect.Type) bool {
	return t == stringType || t == known["float64"] || t == known["bool"] ||
		t == reflect.TypeFor[[]any]() || t == reflect.TypeFor[map[string]any]()
}

// spelling returns the name of t in a note, or "" if t cannot be rebuilt.
func spelling(t reflect.Type) string {
	for name, k := range known {
		if k == t {
			return name
		}
	}
	var prefix string
	switch {
	case t.Name() != "":
	case t.Kind() == reflect.Pointer:
		prefix = "*"
	case t.Kind() == reflect.Slice:
		prefix = "[]"
	case t.Kind() == reflect.Map && t.Key().Name() != "" && spelling(t.Key()) != "":
		prefix = "map[" + spelling(t.Key()) + "]"
	}
	if prefix == "" {
		return ""
	}
	if elem := spelling(t.Elem()); elem != "" {
		return prefix + elem
	}
	return ""
}

// parse returns the type that has a spelling, or nil.
func parse(name string) reflect.Type {
	of := func(compose func(reflect.Type) reflect.Type, elem string) reflect.Type {
		if t := parse(elem); t != nil {
			return compose(t)
		}
		return nil
	}
	if elem, ok := strings.CutPrefix(name, "*"); ok {
		return of(reflect.PointerTo, elem)
	}
	if elem, ok := strings.CutPrefix(name, "[]"); ok {
		return of(reflect.SliceOf, elem)
	}
	if rest, ok := strings.CutPrefix(name, "map["); ok {
		if key, elem, _ := strings.Cut(rest, "]"); known[key] != nil && known[key].Comparable() {
			return of(func(t reflect.Type) reflect.Type { return reflect.MapOf(known[key], t) }, elem)
		}
	}
	return known[name]
}

// A field is a field of a struct that is not tagged `json:"-"`, nor incidental.
type field struct {
	index     int
	name      string // in Go
	segment   string // of a path; empty for an embedded struct
	stored    bool
	omitEmpty bool // a slice or map with that option
}

var allFields, plainTypes, formTypes, sharedTypes sync.Map // by reflect.Type

func cached[V any](m *sync.Map, t reflect.Type, compute func() V) V {
	v, ok := m.Load(t)
	if !ok {
		v, _ = m.LoadOrStore(t, compute())
	}
	return v.(V)
}

func fieldsOf(t reflect.Type) []field {
	return cached(&allFields, t, func() (fields []field) {
		for sf := range t.Fields() {
			if shape.Ignored(sf) || sf.Type.Size() == 0 || incidental(t, sf) {
				continue
			}
			inner := sf.Type
			if inner.Kind() == reflect.Pointer {
				inner = inner.Elem()
			}
			embedded := sf.Anonymous && inner.Kind() == reflect.Struct
			f := field{index: sf.Index[0], name: sf.Name, stored: sf.IsExported() || embedded}
			if name, tagged := shape.JSONName(sf); tagged || !embedded {
				f.segment = "." + name
			}
			if k := sf.Type.Kind(); k == reflect.Slice || k == reflect.Map {
				f.omitEmpty = slices.Contains(strings.Split(sf.Tag.Get("json"), ",")[1:], "omitempty")
			}
			fields = append(fields, f)
		}
		return fields
	})
}

// incidental reports whether f is a lock, or what a protocol buffer keeps about its own use.
func incidental(t reflect.Type, f reflect.StructField) bool {
	pkg := f.Type.PkgPath()
	return pkg == "sync" || pkg == "sync/atomic" ||
		(f.Name == "state" || f.Name == "sizeCache") && shape.Has[interface{ ProtoMessage() }](t)
}

// hasForm reports whether t writes its own JSON or text, which is then its data.
func hasForm(t reflect.Type) bool {
	return cached(&formTypes, t, func() bool {
		k := t.Kind()
		return k != reflect.Pointer && k != reflect.Interface && shape.Marshals(t) && !shape.Embeds(t, shape.Marshals)
	})
}

// plain reports whether JSON gives back every value of type t as it was.
func plain(t reflect.Type) bool {
	return cached(&plainTypes, t, func() bool { return isPlain(t, map[reflect.Type]bool{}) })
}

func isPlain(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return true
	}
	if seen[t] = true; shape.Marshals(t) || shape.Unmarshals(t) {
		return false
	}
	switch t.Kind() {
	case reflect.Interface:
		return false
	case reflect.Map:
		return isPlain(t.Key(), seen) && isPlain(t.Elem(), seen)
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return isPlain(t.Elem(), seen)
	case reflect.Struct:
		return !slices.ContainsFunc(fieldsOf(t), func(f field) bool {
			ft := t.Field(f.index).Type
			// An embedded pointer comes back nil if JSON writes none of its fields.
			return !f.stored || f.omitEmpty || f.segment == "" && ft.Kind() == reflect.Pointer || !isPlain(ft, seen)
		})
	}
	return true
}
