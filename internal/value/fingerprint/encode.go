package fingerprint

import (
	"bytes"
	"crypto/sha256"
	"encoding"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"time"
	"unsafe"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/value/codec/shape"
	"github.com/durable/durable/internal/value/zone"
)

const (
	tagNil      = 'n'
	tagPointer  = 'p'
	tagFalse    = 'f'
	tagTrue     = 't'
	tagPositive = '+'
	tagNegative = '-'
	tagFloat    = 'd'
	tagComplex  = 'c'
	tagString   = 's'
	tagBytes    = 'b'
	tagJSON     = 'j'
	tagList     = '['
	tagMap      = 'm'
	tagStruct   = '{'
	tagEnd      = '}'
	tagCycle    = '^'
	tagParts    = 'L'

	maxInline = 1024
	quietNaN  = 0x7ff8000000000000

	// Shared pointers are walked once for each way to them, which in a dense
	// graph has no practical end.
	maxFollowed = 1 << 23
	maxEncoded  = 1 << 28
	maxDepth    = 10_000
)

var errTooLarge = errors.New("the value is too large, deep or tangled; pass a key that names it, or tag the field `json:\"-\"`")

// A presence says whether a value counts when it is a struct's field.
type presence int

const (
	present presence = iota
	zero             // counts behind a pointer or in an interface
	absent           // a handle: never counts
)

func zeroIf(condition bool) presence {
	if condition {
		return zero
	}
	return present
}

// A reference identifies a pointer, map or slice.
type reference struct {
	address unsafe.Pointer
	length  int
	t       reflect.Type
}

type encoder struct {
	buf      []byte
	open     map[reference]int // the enclosing references, with their depths
	followed int
	exact    bool
	unseen   error // says which stream was left out of an exact encoding
}

// A failure unwinds the walk.
type failure struct{ err error }

func (e *encoder) root(v reflect.Value) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.err
		default:
			err = fmt.Errorf("a marshaler panicked: %v", r)
		}
	}()
	e.value(v, planOf(v.Type()))
	return nil
}

func (e *encoder) header(tag byte, n uint64) {
	e.buf = binary.AppendUvarint(append(e.buf, tag), n)
}

func (e *encoder) text(tag byte, s string) {
	e.bytes(tag, unsafe.Slice(unsafe.StringData(s), len(s)))
}

func (e *encoder) bytes(tag byte, b []byte) {
	if len(b) > maxInline {
		digest := sha256.Sum256(b)
		e.buf = append(append(e.buf, tag-'a'+'A'), digest[:]...)
		return
	}
	e.header(tag, uint64(len(b)))
	e.buf = append(e.buf, b...)
}

func (e *encoder) int(n int64) {
	if n < 0 {
		e.header(tagNegative, -uint64(n))
	} else {
		e.header(tagPositive, uint64(n))
	}
}

func (e *encoder) float(x float64) {
	whole := x == math.Trunc(x) && math.Abs(x) < 1<<64
	switch {
	case whole && x < 0:
		e.header(tagNegative, uint64(-x))
	case whole:
		e.header(tagPositive, uint64(x))
	case math.IsNaN(x):
		e.buf = binary.BigEndian.AppendUint64(append(e.buf, tagFloat), quietNaN)
	default:
		e.buf = binary.BigEndian.AppendUint64(append(e.buf, tagFloat), math.Float64bits(x))
	}
}

// value appends the encoding of v, which is not restricted as unexported.
func (e *encoder) value(v reflect.Value, p *plan) presence {
	if len(e.buf) > maxEncoded {
		panic(failure{errTooLarge})
	}
	if p.treatment != byKind {
		return e.special(v, p)
	}
	switch kind := v.Kind(); {
	case kind == reflect.String:
		e.text(tagString, v.String())
	case v.CanInt():
		e.int(v.Int())
	case v.CanUint():
		e.header(tagPositive, v.Uint())
	case kind == reflect.Bool && v.Bool():
		e.buf = append(e.buf, tagTrue)
	case kind == reflect.Bool:
		e.buf = append(e.buf, tagFalse)
	case v.CanFloat():
		x := v.Float()
		if kind == reflect.Float32 {
			x, _ = strconv.ParseFloat(strconv.FormatFloat(x, 'g', -1, 32), 64) // reads whatever FormatFloat writes
		}
		e.float(x)
	case v.CanComplex():
		e.buf = append(e.buf, tagComplex)
		e.float(real(v.Complex()))
		e.float(imag(v.Complex()))
	case kind == reflect.Struct:
		return e.fields(v, p, false)
	case kind == reflect.Array:
		return e.list(v, p)
	case kind == reflect.Interface && !v.IsNil():
		return e.dynamic(v.Elem(), p)
	case kind == reflect.Slice, kind == reflect.Map, !v.IsNil():
		return e.follow(v, p)
	default:
		e.buf = append(e.buf, tagNil)
	}
	return zeroIf(v.IsZero())
}

// follow encodes a pointer that is not nil, a map or a slice.
func (e *encoder) follow(v reflect.Value, p *plan) presence {
	ref := reference{address: v.UnsafePointer(), t: v.Type()}
	if v.Kind() != reflect.Pointer {
		ref.length = v.Len()
	}
	depth := len(e.open)
	if at, cycle := e.open[ref]; cycle {
		e.header(tagCycle, uint64(depth-at))
		return present
	}
	if e.followed++; e.followed > maxFollowed || depth > maxDepth {
		panic(failure{errTooLarge})
	}
	e.open[ref] = depth
	defer delete(e.open, ref)
	start := len(e.buf)
	switch v.Kind() {
	case reflect.Pointer:
		return e.target(v.Elem(), p.elem, start == 0)
	case reflect.Map:
		e.entries(v, p)
	default:
		e.list(v, p)
	}
	if ref.length == 0 {
		return e.emptiness(start, v)
	}
	return present
}

// target encodes what a pointer points to; whole is set if that is the whole value.
func (e *encoder) target(v reflect.Value, p *plan, whole bool) presence {
	start := len(e.buf)
	if p.service && p.locked || !whole && (p.service || p.locked) {
		// A client with nothing to tell it apart is a handle like any other.
		if e.fields(v, p, true) == zero && (p.service || !slices.ContainsFunc(p.fields, func(f field) bool { return f.steady })) {
			e.buf = append(e.buf[:start], tagNil)
			return absent
		}
		return present
	}
	if e.value(v, p) == absent {
		return absent
	}
	if first := e.buf[start]; first == tagNil || first == tagPointer {
		e.buf = slices.Insert(e.buf, start, tagPointer)
	}
	return present
}

func (e *encoder) fields(v reflect.Value, p *plan, steadyOnly bool) presence {
	v = shape.Addressable(v)
	e.buf = append(e.buf, tagStruct)
	start := len(e.buf)
	for i := range p.fields {
		if f := &p.fields[i]; f.steady || !steadyOnly {
			e.field(shape.Expose(v.FieldByIndex(f.index)), f)
		}
	}
	if e.exact && (p.request || p.streams != nil) {
		e.streamFields(v, p, steadyOnly)
	}
	e.buf = append(e.buf, tagEnd)
	return zeroIf(len(e.buf) == start+1)
}

func (e *encoder) field(v reflect.Value, f *field) {
	start := len(e.buf)
	e.text(tagString, f.name)
	if e.value(v, f.plan) != present {
		e.buf = e.buf[:start]
	}
}

func (e *encoder) list(v reflect.Value, p *plan) presence {
	e.header(tagList, uint64(v.Len()))
	result := zero
	for i := range v.Len() {
		if e.value(v.Index(i), p.elem) == present {
			result = present
		}
	}
	return result
}

func (e *encoder) entries(v reflect.Value, p *plan) {
	e.header(tagMap, uint64(v.Len()))
	start := len(e.buf)
	spans := make([][2]int, 0, v.Len())
	key, elem := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
	for entry := v.MapRange(); entry.Next(); {
		from := len(e.buf)
		key.SetIterKey(entry)
		elem.SetIterValue(entry)
		e.value(key, p.key)
		e.value(elem, p.elem)
		spans = append(spans, [2]int{from, len(e.buf)})
	}
	if len(spans) < 2 {
		return
	}
	order.Quickly(spans, func(a, b [2]int) int { return bytes.Compare(e.buf[a[0]:a[1]], e.buf[b[0]:b[1]]) })
	end := len(e.buf)
	for _, span := range spans {
		e.buf = append(e.buf, e.buf[span[0]:span[1]]...)
	}
	e.buf = append(e.buf[:start], e.buf[end:]...)
}

func (e *encoder) special(v reflect.Value, p *plan) presence {
	start := len(e.buf)
	switch p.treatment {
	case asStream:
		if e.exact {
			return e.stream(v)
		}
	case asBytes:
		if v.Kind() == reflect.Array {
			v = shape.Addressable(v)
		}
		e.bytes(tagBytes, v.Bytes())
		if v.Kind() == reflect.Slice && v.Len() == 0 {
			return e.emptiness(start, v)
		}
		return zeroIf(v.Len() == 0 || v.IsZero())
	case asTime:
		t := *(*time.Time)(shape.Addressable(v).Addr().UnsafePointer())
		var text [64]byte
		e.bytes(tagString, t.AppendFormat(text[:0], time.RFC3339Nano))
		if e.exact && !t.IsZero() {
			if name := zone.Named(t); name != "" {
				return e.mark(start, tagZone, name)
			}
		}
		return zeroIf(t.IsZero())
	case asZone:
		e.text(tagString, shape.Addressable(v).Addr().Interface().(*time.Location).String())
		return present
	case asNumber:
		if v.Len() == 0 || v.String() == "0" { // JSON writes the empty Number as 0
			e.int(0)
			return zero
		}
		e.json([]byte(v.String()))
		return present
	case asForm:
		// Many types cannot marshal their zero value, and need not for this.
		if v.IsZero() {
			e.buf = append(e.buf, p.zeroForm()...)
			return zero
		}
		e.form(v)
		blank := bytes.Equal(e.buf[start:], p.zeroForm())
		if blank && v.Type() == rawType {
			return e.emptiness(start, v)
		}
		return zeroIf(blank)
	}
	e.buf = append(e.buf, tagNil)
	return absent
}

// form appends the JSON or text form that the type of v gives it.
func (e *encoder) form(v reflect.Value) {
	var form []byte
	var err error
	switch m := shape.Addressable(v).Addr().Interface().(type) {
	case json.Marshaler:
		if form, err = m.MarshalJSON(); err == nil {
			e.json(form)
		}
	case encoding.TextMarshaler:
		form, err = m.MarshalText()
		e.bytes(tagString, form)
	}
	if err != nil {
		panic(failure{fmt.Errorf("marshalling %s: %w", v.Type(), err)})
	}
}

// json appends a JSON form. Simple strings and integers are encoded as the Go
// values that they decode to.
func (e *encoder) json(form []byte) {
	var compact bytes.Buffer
	if json.Compact(&compact, form) != nil {
		e.bytes(tagJSON, form)
		return
	}
	form = compact.Bytes()
	if form[0] == '"' && bytes.IndexByte(form, '\\') < 0 {
		e.bytes(tagString, form[1:len(form)-1])
	} else if n, err := strconv.ParseInt(string(form), 10, 64); err == nil {
		e.int(n)
	} else {
		e.bytes(tagJSON, form)
	}
}

// zeroForm encodes the zero value of t by its own form or, failing that, as an
// empty struct.
func zeroForm(t reflect.Type) (encoded []byte) {
	defer func() {
		if recover() != nil {
			encoded = []byte{tagStruct, tagEnd}
		}
	}()
	var e encoder
	e.form(reflect.New(t).Elem())
	return e.buf
}
