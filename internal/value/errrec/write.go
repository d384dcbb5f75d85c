package errrec

import (
	"bytes"
	"encoding"
	"encoding/base64"
	"encoding/json"
	"math"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/value/codec/shape"
)

// The value of a link is JSON that only its Go type can interpret:
//
//	struct             object by Go field name, without zero fields
//	string             a text; so is a type's own text or JSON form
//	bytes              base64
//	NaN, infinity      string
//	map                list of [key, value]
//	error              position in the link's Holds
//	other interface    {"type": name, "value": value}, for the types in dynamicTypes

// maxNesting bounds the depth of a value, and so ends a cycle.
const maxNesting = 32

// nodeCost is charged for each value, so that empty ones are bounded too.
const nodeCost = 4

var (
	errorType = reflect.TypeFor[error]()

	// dynamicTypes can be rebuilt inside an interface, by name.
	dynamicTypes = typesByName(false, "", 0, int8(0), int16(0), int32(0), int64(0),
		uint(0), uint8(0), uint16(0), uint32(0), uint64(0), float32(0), float64(0),
		[]byte{}, []string{}, []int{}, []any{}, map[string]string{}, map[string]int{},
		map[string][]string{}, map[string]any{}, json.Number(""), time.Time{}, time.Duration(0))
)

func typesByName(samples ...any) map[string]reflect.Type {
	types := map[string]reflect.Type{"error": errorType}
	for _, s := range samples {
		types[typeName(reflect.TypeOf(s))] = reflect.TypeOf(s)
	}
	return types
}

// A writer turns the fields of one error into a tree for encoding/json, in which
// nil is whatever is zero or left out.
type writer struct {
	text               string // of the error
	budget             int
	held               []error
	partial, truncated bool
}

func (w *writer) root(v reflect.Value) json.RawMessage {
	if v = reflect.Indirect(v); !v.IsValid() {
		return nil
	}
	// No one can name these types, and their fields repeat the text and causes.
	if t := v.Type(); t.PkgPath() == "errors" || t.PkgPath() == "fmt" {
		return nil
	}
	var tree any
	if v.Kind() == reflect.Struct && !v.CanConvert(reflect.TypeFor[time.Time]()) {
		// An error's own marshaler is for showing it, and may leave fields out.
		if fields := w.fields(v, 0, !shape.HoldsLock(v.Type())); len(fields) > 0 {
			tree = fields
		}
	} else {
		tree = w.value(v, 0)
	}
	data, err := json.Marshal(tree)
	if tree == nil || err != nil {
		return nil
	}
	return data
}

func (w *writer) omit() any {
	w.partial = true
	return nil
}

func (w *writer) spend(n int) bool {
	if n > w.budget {
		w.partial, w.truncated = true, true
		return false
	}
	w.budget -= n
	return true
}

func (w *writer) string(s string) any {
	if s != "" && !w.spend(len(s)) {
		s = clip(s, max(0, w.budget/2))
		w.budget -= len(s)
	}
	return text(s)
}

func (w *writer) value(v reflect.Value, depth int) any {
	t := v.Type()
	if isSecretOrHandle(t) {
		return w.omit()
	}
	if depth > maxNesting {
		w.truncated = true
		return w.omit()
	}
	if !w.spend(nodeCost) {
		return nil
	}
	if hasForm(t) {
		return w.form(v)
	}
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		return v.Bool()
	case v.CanInt():
		return v.Int()
	case v.CanUint():
		return v.Uint()
	case v.CanFloat():
		if x := v.Float(); math.IsNaN(x) || math.IsInf(x, 0) {
			return strconv.FormatFloat(x, 'g', -1, 64)
		}
		return v.Float()
	case v.CanComplex():
		return strconv.FormatComplex(v.Complex(), 'g', -1, 128)
	case kind == reflect.String:
		return w.string(v.String())
	case kind == reflect.Struct:
		// An exec.ExitError keeps its exit code in a ProcessState's private fields.
		return w.fields(v, depth, t.PkgPath() == "os" && t.Name() == "ProcessState")
	case kind != reflect.Array && v.IsNil():
		return nil
	case shape.IsBytes(t):
		b := shape.Addressable(v).Bytes()
		if !w.spend(base64.StdEncoding.EncodedLen(len(b))) {
			b = b[:min(len(b), max(0, w.budget)/2)]
			w.budget -= base64.StdEncoding.EncodedLen(len(b))
		}
		return b
	case kind == reflect.Pointer:
		return w.value(v.Elem(), depth+1)
	case kind == reflect.Interface:
		return w.dynamic(v, depth)
	case kind == reflect.Map:
		return w.entries(v, depth)
	}
	list := []any{}
	for i := 0; i < v.Len() && w.spend(1); i++ {
		list = append(list, w.value(v.Index(i), depth+1))
	}
	return list
}

// memo caches a question about types.
func memo(question func(reflect.Type) bool) func(reflect.Type) bool {
	var answers sync.Map
	return func(t reflect.Type) bool {
		answer, ok := answers.Load(t)
		if !ok {
			answer = question(t)
			answers.Store(t, answer)
		}
		return answer.(bool)
	}
}

// isSecretOrHandle reports whether values of t must stay out of the store.
// Requests, responses, headers and cookies carry credentials, and so do the
// types that other packages build around them.
var isSecretOrHandle = memo(func(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer && !t.Implements(errorType) && shape.LeadsToHandle(t) || shape.IsService(t) {
		return true
	}
	return shape.IsHandle(t) || t.PkgPath() == "net/http" && !shape.Has[error](t) ||
		t.PkgPath() == "net/url" && t.Name() == "Userinfo" || t.PkgPath() == "os/exec" && t.Name() == "Cmd"
})

// hasForm reports whether t writes and reads a form of its own.
var hasForm = memo(func(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer || t.Kind() == reflect.Interface || shape.Embeds(t, shape.Marshals) {
		return false
	}
	return hasTextForm(t) || shape.Has[json.Marshaler](t) && shape.Has[json.Unmarshaler](t)
})

func hasTextForm(t reflect.Type) bool {
	return shape.Has[encoding.TextMarshaler](t) && shape.Has[encoding.TextUnmarshaler](t)
}

func (w *writer) form(v reflect.Value) any {
	var form []byte
	var err error
	self := shape.Addressable(v).Addr().Interface()
	panicked := attempt(func() {
		if hasTextForm(v.Type()) {
			form, err = self.(encoding.TextMarshaler).MarshalText()
		} else {
			form, err = self.(json.Marshaler).MarshalJSON()
		}
	})
	if panicked != nil || err != nil || !w.spend(len(form)) {
		return w.omit()
	}
	return text(form)
}

// fields records a struct; with private set, the harmless unexported fields too.
func (w *writer) fields(v reflect.Value, depth int, private bool) map[string]any {
	v = shape.Addressable(v)
	tree := map[string]any{}
	// Small fields go first, so that a large one cannot crowd them out.
	for _, small := range []bool{true, false} {
		for i := range v.NumField() {
			f, fv := v.Type().Field(i), shape.Expose(v.Field(i))
			if small != isSmall(f.Type) {
				continue
			}
			if !w.wants(f, fv, private) {
				w.partial = true
				continue
			}
			if fv.IsZero() || !w.spend(len(f.Name)) {
				continue
			}
			var value any
			if f.Anonymous && fv.Kind() == reflect.Struct && !hasForm(f.Type) {
				value = w.fields(fv, depth, private)
			} else {
				value = w.value(fv, depth+1)
			}
			if value != nil {
				tree[f.Name] = value
			}
		}
	}
	return tree
}

func isSmall(t reflect.Type) bool { return isNumeric(t) || isError(t) }

func isNumeric(t reflect.Type) bool { return t.Kind() <= reflect.Complex128 }

func isError(t reflect.Type) bool { return t.Kind() == reflect.Interface && t.Implements(errorType) }

func (w *writer) wants(f reflect.StructField, v reflect.Value, private bool) bool {
	switch {
	case isSecretOrHandle(f.Type), !f.IsExported() && !f.Anonymous && !private:
		return false
	case isError(f.Type), f.Type.Kind() == reflect.Slice && isError(f.Type.Elem()):
		return true
	case shape.Ignored(f):
		return false
	case f.IsExported(), isNumeric(f.Type), f.Anonymous && reflect.Indirect(v).Kind() == reflect.Struct:
		return true
	case v.Kind() == reflect.String:
		return strings.Contains(w.text, v.String())
	}
	return v.IsZero() || f.Type.PkgPath() == "syscall" // the exit status of a process on Windows
}

func (w *writer) dynamic(v reflect.Value, depth int) any {
	if err, ok := v.Interface().(error); ok {
		w.held = append(w.held, err)
		if isError(v.Type()) {
			return len(w.held) - 1
		}
		return map[string]any{"type": "error", "value": len(w.held) - 1}
	}
	name := typeName(v.Elem().Type())
	if dynamicTypes[name] != v.Elem().Type() {
		return w.omit()
	}
	return map[string]any{"type": name, "value": w.value(v.Elem(), depth+1)}
}

func (w *writer) entries(v reflect.Value, depth int) any {
	type entry struct {
		order      []byte
		key, value reflect.Value
	}
	var entries []entry
	for it := v.MapRange(); it.Next() && w.spend(nodeCost); {
		entries = append(entries, entry{rank(it.Key()), it.Key(), it.Value()})
	}
	order.By(entries, func(a, b entry) int { return bytes.Compare(a.order, b.order) })
	pairs := []any{}
	for _, e := range entries {
		if !w.spend(1) {
			break
		}
		if key := w.value(e.key, depth+1); key != nil {
			pairs = append(pairs, []any{key, w.value(e.value, depth+1)})
		}
	}
	return pairs
}

// rank returns bytes by which map keys sort alike in every process.
func rank(key reflect.Value) []byte {
	if key.Kind() == reflect.String {
		return []byte(key.String())
	}
	scratch := writer{budget: minText}
	data, _ := json.Marshal(scratch.value(key, maxNesting-2)) // a writer's tree always marshals
	return data
}
