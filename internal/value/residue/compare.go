package residue

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/durable/durable/internal/value/codec/shape"
	"github.com/durable/durable/internal/value/fingerprint"
)

// A difference is a place where a value did not come back as it was. It holds no
// data, not even a map's key, because it is stored and shown.
type difference struct{ path, reason string }

const (
	unexported = "the field is unexported, so it is not stored; export it, or tag it `json:\"-\"` if the workflow can do without it"
	altered    = "JSON gives back another value; change how its type is marshalled, or tag the field `json:\"-\"` if the workflow can do without it"
)

func (d *difference) String() string {
	if d.path == "" {
		return d.reason
	}
	return "at " + strings.TrimPrefix(d.path, ".") + ": " + d.reason
}

// under returns d, which may be nil, as seen from one level further out.
func (d *difference) under(segment string) *difference {
	if d != nil && len(d.path) < maxPath {
		d.path = segment + d.path
	}
	return d
}

func unless(same bool) *difference {
	if same {
		return nil
	}
	return &difference{reason: altered}
}

// compare returns the first difference between a value and what came back of it.
func compare(was, is reflect.Value, depth int) *difference {
	t := was.Type()
	switch {
	case t == rawType:
		return unless(was.IsNil() == is.IsNil() && bytes.Equal(was.Bytes(), is.Bytes()) || was.Len() == 0 && is.Len() == 0)
	case hasForm(t), t == numberType, depth > maxDepth:
		return unless(alike(was, is))
	}
	switch t.Kind() {
	case reflect.Pointer:
		if was.IsNil() || is.IsNil() {
			return unless(was.IsNil() == is.IsNil())
		}
		if d := shared(t.Elem()); d != nil && depth > 0 {
			return d
		}
		return compare(was.Elem(), is.Elem(), depth+1)
	case reflect.Interface:
		if was.IsNil() {
			return unless(is.IsNil())
		}
		held := was.Elem().Type()
		if !is.IsNil() && held == is.Elem().Type() {
			// An interface does not keep the spelling of a number, or the order of an object.
			if d := compare(was.Elem(), is.Elem(), depth+1); d == nil || held != rawType && held != numberType {
				return d
			}
		}
		return &difference{reason: fmt.Sprintf("a %s inside an interface would not come back as it is; "+
			"use a field of that type, or make the field a json.RawMessage", held)}
	case reflect.Struct:
		return compareFields(shape.Addressable(was), shape.Addressable(is), depth)
	case reflect.Map, reflect.Slice, reflect.Array:
		return compareElements(was, is, depth)
	default:
		return unless(was.Equal(is))
	}
}

// alike reports whether two values of one type have the same fingerprint.
func alike(a, b reflect.Value) bool {
	x, errA := fingerprint.Exact(a.Interface())
	y, errB := fingerprint.Exact(b.Interface())
	return x == y && errA == nil && errB == nil
}

// shared returns a difference for a struct that goroutines share, if it has an
// unexported field. Reading that to see whether it is zero could race.
func shared(t reflect.Type) *difference {
	if !cached(&sharedTypes, t, func() bool { return (shape.HoldsLock(t) || shape.IsService(t)) && !hasForm(t) }) {
		return nil
	}
	fields := fieldsOf(t)
	if i := slices.IndexFunc(fields, func(f field) bool { return !f.stored }); i >= 0 {
		return &difference{"." + fields[i].name, unexported}
	}
	return nil
}

func compareFields(was, is reflect.Value, depth int) *difference {
	for _, f := range fieldsOf(was.Type()) {
		a, b := shape.Expose(was.Field(f.index)), shape.Expose(is.Field(f.index))
		var d *difference
		switch {
		case f.stored:
			d = compare(a, b, depth+1)
		// An unmarshaler may have filled the field in.
		case a.IsZero() != b.IsZero(), !a.IsZero() && !alike(a, b):
			d = &difference{reason: unexported}
		}
		if d != nil {
			return d.under("." + f.name)
		}
	}
	return nil
}

func compareElements(was, is reflect.Value, depth int) *difference {
	if d := unless(was.Len() == is.Len() && isNil(was) == isNil(is)); d != nil || shape.IsBytes(was.Type()) && reflect.DeepEqual(was.Interface(), is.Interface()) {
		return d
	}
	if was.Kind() != reflect.Map {
		for i := range was.Len() {
			if d := compare(was.Index(i), is.Index(i), depth+1); d != nil {
				return d.under("[" + strconv.Itoa(i) + "]")
			}
		}
		return nil
	}
	back := sorted(is)
	for i, e := range sorted(was) {
		if compare(e.key, back[i].key, depth+1) != nil {
			return &difference{reason: "JSON gives back another map key; use strings, integers or times in UTC as keys"}
		}
		if d := compare(e.elem, back[i].elem, depth+1); d != nil {
			return d.under("[]")
		}
	}
	return nil
}
