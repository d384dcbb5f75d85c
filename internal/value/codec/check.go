package codec

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"runtime"
	"sync"
	"time"

	"github.com/durable/durable/internal/value/codec/shape"
)

// Check returns an error if values of type T cannot come back from JSON whole,
// whatever they hold. The answer is cached.
func Check[T any]() error {
	return verdictFor[T]().err
}

// Dropped names the unexported data fields in T, which are not stored. Handles,
// such as locks and functions, and fields tagged `json:"-"` are not listed. The
// result is cached and shared: do not modify it.
func Dropped[T any]() []string {
	return verdictFor[T]().dropped
}

// A place is a type together with what encoding/json makes of its position.
type place struct {
	t           reflect.Type
	addressable bool // methods on the pointer are called
	inAny       bool // comes back as maps, lists, strings and float64s
}

// A verdict is what a type alone shows.
type verdict struct {
	err      error
	flaw     *flaw // err, without the name of the type
	dropped  []string
	flat     *flat
	userCode bool // decoding calls an unmarshaler that might keep or change its input
}

var (
	verdicts sync.Map // place to *verdict
	roots    sync.Map // reflect.Type to *verdict, which is quicker to look up

	timeType   = reflect.TypeFor[time.Time]()
	numberType = reflect.TypeFor[json.Number]()
)

// verdictFor returns the verdict on a whole value.
func verdictFor[T any]() *verdict {
	t := reflect.TypeFor[T]()
	if v, ok := roots.Load(t); ok {
		return v.(*verdict)
	}
	v := *verdictOf(place{t: t, addressable: true})
	v.flat = flatOf(t)
	roots.Store(t, new(v))
	return new(v)
}

func verdictOf(p place) *verdict {
	if v, ok := verdicts.Load(p); ok {
		return v.(*verdict)
	}
	c := checker{seen: map[place]bool{}}
	c.visit(p, "")
	v := c.verdict
	if v.flaw != nil {
		v.err = v.flaw.in(p.t)
	}
	verdicts.Store(p, &v)
	return &v
}

type checker struct {
	verdict
	seen map[place]bool
}

func (c *checker) refuse(path, format string, args ...any) {
	if c.flaw == nil {
		c.flaw = &flaw{path: path, reason: fmt.Sprintf(format, args...)}
	}
}

func (c *checker) visit(p place, path string) {
	if c.seen[p] {
		return
	}
	c.seen[p] = true
	t := p.t
	if t.Kind() != reflect.Pointer && t.Kind() != reflect.Interface {
		c.userCode = c.userCode || t != timeType && shape.Unmarshals(t)
		if shape.Marshals(t) {
			c.marshaler(p, path)
			return
		}
	}
	switch t.Kind() {
	case reflect.Chan, reflect.Func, reflect.UnsafePointer:
		c.refuse(path, "JSON cannot hold a %s; leave it out, or tag the field `json:\"-\"`", t.Kind())
	case reflect.Complex64, reflect.Complex128:
		c.refuse(path, "JSON cannot hold a %s; use two floats", t.Kind())
	case reflect.Interface:
		if t.NumMethod() > 0 && !p.inAny {
			c.refuse(path, "JSON cannot tell which type to rebuild for the interface %s; use a concrete type or a string", t)
		}
	case reflect.Pointer, reflect.Slice:
		c.visit(place{t.Elem(), true, p.inAny}, path+elemMark(t))
	case reflect.Array:
		c.visit(place{t.Elem(), p.addressable, p.inAny}, path+elemMark(t))
	case reflect.Map:
		c.key(t.Key(), path, p.inAny)
		c.visit(place{t.Elem(), false, p.inAny}, path+elemMark(t))
	case reflect.Struct:
		c.fields(p, path)
	}
}

func elemMark(t reflect.Type) string {
	if t.Kind() == reflect.Pointer {
		return ""
	}
	return "[]"
}

func (c *checker) marshaler(p place, path string) {
	t := p.t
	onValue := t.Implements(reflect.TypeFor[json.Marshaler]()) ||
		!shape.Has[json.Marshaler](t) && t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
	switch {
	case !p.addressable && !onValue:
		c.refuse(path, "%s marshals through a pointer, which JSON skips in a map or an interface; use *%[1]s", t)
	case !p.inAny && !shape.Unmarshals(t):
		c.refuse(path, "%s has a marshaler but nothing to read it back; add UnmarshalJSON or UnmarshalText", t)
	case borrowsMarshaler(t):
		for f := range t.Fields() {
			if !shape.Ignored(f) && (!f.Anonymous || !shape.Marshals(f.Type)) && isStored(f) {
				c.refuse(path+"."+f.Name, "%s takes its marshaler from an embedded field, which leaves this one out; give the embedded field a name", t)
			}
		}
	}
}

// isStored reports whether JSON would store anything of f in an ordinary struct.
func isStored(f reflect.StructField) bool {
	if f.Anonymous && f.Type.Kind() == reflect.Struct {
		return len(shape.Of(f.Type).Stored) > 0
	}
	return f.IsExported()
}

// borrowsMarshaler reports whether the marshaler of t is promoted from an
// embedded field. Reflection does not say, but a promoted method has no source.
func borrowsMarshaler(t reflect.Type) bool {
	if !shape.Embeds(t, shape.Marshals) {
		return false
	}
	for _, receiver := range []reflect.Type{t, reflect.PointerTo(t)} {
		// Constant names let the linker go on dropping unused methods.
		m, ok := receiver.MethodByName("MarshalJSON")
		if !shape.Has[json.Marshaler](t) {
			m, ok = receiver.MethodByName("MarshalText")
		}
		if !ok {
			continue
		}
		fn := runtime.FuncForPC(m.Func.Pointer())
		if file, _ := fn.FileLine(fn.Entry()); file != "<autogenerated>" {
			return false
		}
	}
	return true
}

func (c *checker) key(t reflect.Type, path string, inAny bool) {
	writes := t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
	reads := reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
	c.userCode = c.userCode || reads
	zero := reflect.Zero(t)
	switch {
	case t.Kind() == reflect.String, writes && (reads || inAny):
	case (zero.CanInt() || zero.CanUint()) && !writes && (!reads || inAny):
	default:
		c.refuse(path, "JSON cannot use %s as a map key; use strings, integers, or a type with both MarshalText and UnmarshalText", t)
	}
}

func (c *checker) fields(p place, path string) {
	s := shape.Of(p.t)
	for _, f := range s.Conflicts {
		c.refuse(path+"."+f.Path, "JSON drops this field because another is also named %q; rename one with a json tag, or tag it `json:\"-\"`", f.Name)
	}
	for _, f := range s.Unexported {
		if f.Type.Size() == 0 {
			continue
		}
		if len(s.Stored) == 0 {
			c.refuse(path, "%s has only unexported fields, so JSON would keep nothing; export them, or add MarshalJSON and UnmarshalJSON", p.t)
		}
		if !inHandle(p.t, f.Index) {
			c.dropped = append(c.dropped, trimPath(path+"."+f.Path))
		}
	}
	for _, f := range s.Stored {
		if f.Unsettable && !p.inAny {
			c.refuse(path+"."+f.Path, "JSON cannot fill an embedded pointer to an unexported struct; embed the struct itself, or export it")
		}
		c.visit(place{f.Type, p.addressable || f.Indirect, p.inAny}, path+"."+f.Path)
	}
}

// inHandle reports whether the field of t at index is a handle or a part of one.
func inHandle(t reflect.Type, index []int) bool {
	for i := range index {
		f := t.FieldByIndex(index[:i+1]).Type
		if shape.IsHandle(f) || f.Kind() == reflect.Pointer && shape.IsService(f.Elem()) {
			return true
		}
	}
	return false
}
