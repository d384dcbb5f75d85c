package fingerprint

import (
	"encoding/json"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/value/codec/shape"
)

// A treatment is how the values of a type are encoded.
type treatment int

const (
	byKind treatment = iota
	asHandle
	asStream // a handle, except to Exact
	asBytes
	asTime
	asZone
	asNumber
	asForm
)

// A plan holds what is known of a type before any value is seen.
type plan struct {
	treatment treatment
	key, elem *plan
	fields    []field
	service   bool          // a struct that looks like a client
	locked    bool          // a struct that holds a lock
	zeroForm  func() []byte // the encoding of the zero value, for asForm

	// Only Exact uses the rest.
	label   string  // the type's name in an interface
	reader  bool    // an interface to read from
	request bool    // an http.Request
	streams []field // the fields that are treated asStream
}

type field struct {
	name   string
	path   string
	index  []int
	steady bool // read even when the struct is shared
	plan   *plan
}

var plans sync.Map // reflect.Type to *plan

func planOf(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	p := planner{}.plan(t)
	plans.Store(t, p)
	return p
}

// A planner remembers unfinished plans, so that types can refer to themselves.
type planner map[reflect.Type]*plan

func (made planner) plan(t reflect.Type) *plan {
	if p := made[t]; p != nil {
		return p
	}
	p := &plan{treatment: treatmentOf(t)}
	made[t] = p
	if !slices.Contains(unlabelled, t) {
		p.label = label(t)
	}
	if p.treatment == asForm {
		p.zeroForm = sync.OnceValue(func() []byte { return zeroForm(t) })
	}
	if p.treatment != byKind {
		return p
	}
	switch t.Kind() {
	case reflect.Interface:
		p.reader = shape.Has[io.Reader](t)
	case reflect.Map:
		p.key, p.elem = made.plan(t.Key()), made.plan(t.Elem())
	case reflect.Pointer, reflect.Slice, reflect.Array:
		p.elem = made.plan(t.Elem())
	case reflect.Struct:
		p.service, p.locked = shape.IsService(t), shape.HoldsLock(t)
		p.request = isRequest(t)
		for _, f := range made.fields(t, field{}, p.locked) {
			if f.plan.treatment == asStream {
				p.streams = append(p.streams, f)
			} else {
				p.fields = append(p.fields, f)
			}
		}
		disambiguate(p.fields)
		order.By(p.fields, func(a, b field) int { return strings.Compare(a.name, b.name) })
	}
	return p
}

func treatmentOf(t reflect.Type) treatment {
	switch {
	case shape.IsHandle(t) && isStream(t):
		return asStream
	case shape.IsHandle(t):
		return asHandle
	case t.Kind() == reflect.Pointer, t.Kind() == reflect.Interface:
		return byKind
	case t.Kind() == reflect.Struct && t.ConvertibleTo(reflect.TypeFor[time.Time]()) && (t.PkgPath() == "time" || !shape.Marshals(t)):
		return asTime
	case t == reflect.TypeFor[time.Location]():
		return asZone
	case t == reflect.TypeFor[json.Number]():
		return asNumber
	case shape.Marshals(t) && !shape.Embeds(t, shape.Marshals):
		// A form that comes from an embedded field would leave the others out.
		return asForm
	case shape.IsBytes(t):
		return asBytes
	}
	return byKind
}

func (made planner) fields(t reflect.Type, outer field, locked bool) (fields []field) {
	for i := range t.NumField() {
		sf := t.Field(i)
		if shape.Ignored(sf) || treatmentOf(sf.Type) == asHandle || incidental(t, sf) {
			continue
		}
		name, tagged := shape.JSONName(sf)
		f := field{name: name, path: outer.path + "." + sf.Name, index: append(slices.Clone(outer.index), i)}
		f.steady = sf.IsExported() || sf.Type.Kind() == reflect.String && !locked
		if sf.Anonymous && !tagged && sf.Type.Kind() == reflect.Struct && treatmentOf(sf.Type) == byKind {
			fields = append(fields, made.fields(sf.Type, f, locked)...)
			continue
		}
		f.plan = made.plan(sf.Type)
		fields = append(fields, f)
	}
	return fields
}

// incidental reports whether f is a field of a well-known type that changes as
// the value is used.
func incidental(t reflect.Type, f reflect.StructField) bool {
	if isRequest(t) {
		return f.Name != "Method" && f.Name != "URL" && f.Name != "Host"
	}
	return f.Name == "sizeCache" && shape.Has[interface{ ProtoMessage() }](t)
}

func isRequest(t reflect.Type) bool { return t.PkgPath() == "net/http" && t.Name() == "Request" }

// disambiguate renames fields that share a name to their Go paths, marked with
// a comma, which no JSON name has.
func disambiguate(fields []field) {
	uses := map[string]int{}
	for _, f := range fields {
		uses[f.name]++
	}
	for i, f := range fields {
		if uses[f.name] > 1 {
			fields[i].name = "," + f.path
		}
	}
}
