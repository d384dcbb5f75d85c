package codec

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/durable/durable/internal/value/codec/shape"
)

// maxDepth is the nesting beyond which encoding/json refuses to decode.
const maxDepth = 10_000

// traits caches the answers that an inspector needs for each value.
type traits struct {
	json, text bool // has that marshaler
	bytes      bool
	fields     []shape.Field
}

var allTraits sync.Map // reflect.Type to *traits

func traitsOf(t reflect.Type) *traits {
	if tr, ok := allTraits.Load(t); ok {
		return tr.(*traits)
	}
	tr := &traits{json: shape.Has[json.Marshaler](t), text: shape.Has[encoding.TextMarshaler](t), bytes: shape.IsBytes(t)}
	if t.Kind() == reflect.Struct {
		tr.fields = shape.Of(t).Stored
	}
	allTraits.Store(t, tr)
	return tr
}

func flawf(format string, args ...any) *flaw {
	return &flaw{reason: fmt.Sprintf(format, args...)}
}

// An inspector finds the parts of a value that JSON would alter.
type inspector struct {
	inAny    bool
	thorough bool // call every MarshalJSON, to find the one that failed
}

// value returns the first flaw in v, whose type has passed its check.
func (in inspector) value(v reflect.Value, depth int) *flaw {
	if depth >= maxDepth {
		return flawf("the value contains itself or is nested too deeply; tag the field that points back `json:\"-\"`")
	}
	if k := v.Kind(); k == reflect.Pointer || k == reflect.Interface {
		if v.IsNil() {
			return nil
		}
		if k == reflect.Interface {
			if f := verdictOf(place{t: v.Elem().Type(), inAny: true}).flaw; f != nil {
				return f
			}
			in.inAny = true
		} else if !in.inAny && isNull(v.Elem()) {
			return flawf("a pointer to nil would come back as a nil pointer; drop the pointer, or point it to an empty value")
		}
		return in.value(v.Elem(), depth+1)
	}
	tr := traitsOf(v.Type())
	if tr.json || tr.text {
		return in.form(v, tr)
	}
	switch v.Kind() {
	case reflect.String:
		if v.Type() == numberType && in.inAny {
			return inspectNumber(v.String())
		}
		return inspectString(v.String())
	case reflect.Float32, reflect.Float64:
		if x := v.Float(); math.IsNaN(x) || math.IsInf(x, 0) {
			return flawf("JSON cannot hold %v; use a string, or a pointer that is nil for no value", x)
		}
	case reflect.Int, reflect.Int64:
		if n := v.Int(); in.inAny && (n > 1<<53 || n < -1<<53) {
			return inspectNumber(strconv.FormatInt(n, 10))
		}
	case reflect.Uint, reflect.Uint64, reflect.Uintptr:
		if n := v.Uint(); in.inAny && n > 1<<53 {
			return inspectNumber(strconv.FormatUint(n, 10))
		}
	case reflect.Slice, reflect.Array:
		if tr.bytes {
			if in.inAny && v.Kind() == reflect.Slice && !v.IsNil() {
				return flawf("[]byte inside an interface would come back as base64 text; use a field of type []byte")
			}
			return nil
		}
		for i := range v.Len() {
			if f := in.value(v.Index(i), depth+1); f != nil {
				return f.under("[" + strconv.Itoa(i) + "]")
			}
		}
	case reflect.Map:
		return in.entries(v, depth)
	case reflect.Struct:
		for i := range tr.fields {
			field := &tr.fields[i]
			fv, err := v.FieldByIndexErr(field.Index)
			if err != nil {
				continue // behind a nil embedded pointer
			}
			if f := in.value(fv, depth+1); f != nil {
				return f.under("." + field.Path)
			}
		}
	}
	return nil
}

// isNull reports whether JSON writes v as null because it is nil.
func isNull(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface, reflect.Map, reflect.Slice:
		return v.IsNil() && !shape.Marshals(v.Type())
	}
	return false
}

func inspectString(s string) *flaw {
	if utf8.ValidString(s) {
		return nil
	}
	return flawf("the string is not valid UTF-8, and JSON would replace the bad bytes; use []byte")
}

// form checks a value that marshals itself.
func (in inspector) form(v reflect.Value, tr *traits) (f *flaw) {
	if !v.CanInterface() || tr.json && !in.inAny && !in.thorough && v.Type() != timeType {
		return nil
	}
	defer func() {
		if r := recover(); r != nil {
			f = flawf("the marshaler of %s panicked: %v", v.Type(), r)
		}
	}()
	self := shape.Addressable(v).Addr().Interface()
	if t, ok := self.(*time.Time); ok {
		if _, offset := t.Zone(); offset%60 != 0 {
			return flawf("JSON would drop the seconds of this time's zone offset; convert it with UTC")
		}
		if year := t.Year(); year < 0 || year > 9999 {
			return flawf("JSON cannot hold the year %d; use a Unix time", year)
		}
		return nil
	}
	if !tr.json {
		text, err := self.(encoding.TextMarshaler).MarshalText()
		if err != nil {
			return flawf("MarshalText failed: %v", err)
		}
		return inspectString(string(text))
	}
	form, err := self.(json.Marshaler).MarshalJSON()
	if err != nil {
		return flawf("MarshalJSON failed: %v", err)
	}
	if !json.Valid(form) || !utf8.Valid(form) {
		return flawf("MarshalJSON of %s wrote something that is not JSON in valid UTF-8; use []byte for binary data", v.Type())
	}
	if !in.inAny {
		return nil
	}
	tokens := json.NewDecoder(bytes.NewReader(form))
	tokens.UseNumber()
	for {
		token, err := tokens.Token()
		if err != nil {
			return nil // the end
		}
		if n, ok := token.(json.Number); ok {
			if f := inspectNumber(string(n)); f != nil {
				return f
			}
		}
	}
}

func (in inspector) entries(v reflect.Value, depth int) *flaw {
	var names map[string]bool
	if key := v.Type().Key(); key.Kind() != reflect.String && traitsOf(key).text {
		names = make(map[string]bool, v.Len())
	}
	for entry := v.MapRange(); entry.Next(); {
		key := entry.Key()
		name, f := keyName(key, in.inAny)
		if f == nil && names[name] {
			f = flawf("two map keys have this text, so one entry would be lost; use keys with distinct texts")
		}
		if f == nil {
			f = in.value(entry.Value(), depth+1)
		}
		if f != nil {
			return f.under(fmt.Sprintf("[%.60q]", name))
		}
		if names != nil {
			names[name] = true
		}
	}
	return nil
}

// keyName returns the text that JSON writes for a map key.
func keyName(key reflect.Value, inAny bool) (string, *flaw) {
	var name string
	switch t := key.Type(); {
	case t.Kind() == reflect.String:
		name = key.String()
		// JSON writes such a key as it is, yet reads it with UnmarshalText.
		if !inAny && t.PkgPath() != "" && shape.Has[encoding.TextUnmarshaler](t) {
			back := reflect.New(t)
			if back.Interface().(encoding.TextUnmarshaler).UnmarshalText([]byte(name)) != nil || back.Elem().String() != name {
				return name, flawf("UnmarshalText of %s would not give this map key back; use plain strings as keys", t)
			}
		}
	case t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		text, err := key.Interface().(encoding.TextMarshaler).MarshalText()
		if err != nil {
			return "", flawf("MarshalText of a map key failed: %v", err)
		}
		name = string(text)
	case key.CanInt():
		name = strconv.FormatInt(key.Int(), 10)
	default:
		name = strconv.FormatUint(key.Uint(), 10)
	}
	if !utf8.ValidString(name) {
		return name, flawf("the map key is not valid UTF-8, and JSON would replace the bad bytes; use []byte keys in a list of pairs")
	}
	return name, nil
}

// inspectNumber checks that a number keeps its digits as a float64.
func inspectNumber(literal string) *flaw {
	x, err := strconv.ParseFloat(literal, 64)
	if literal == "" || err == nil && digits(literal) == digits(strconv.FormatFloat(x, 'e', -1, 64)) {
		return nil
	}
	return flawf("%.40s inside an interface would be rounded to a float64; use a field of a concrete type, or a string", literal)
}

// digits returns the significant digits of a number.
func digits(literal string) string {
	if i := strings.IndexAny(literal, "eE"); i >= 0 {
		literal = literal[:i]
	}
	return strings.Trim(strings.Replace(literal, ".", "", 1), "-0")
}
