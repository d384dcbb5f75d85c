package residue

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable/internal/value/codec/shape"
	"github.com/durable/durable/internal/value/zone"
)

const (
	noteEmpty = "empty"
	noteNil   = "nil"

	// maxPath ends the growth of a path in a recursive type. Values that then share
	// one still come in a fixed order.
	maxPath = 200
	// maxDepth is the nesting that JSON allows.
	maxDepth = 10_000
)

// A walker visits the stored parts of a value, and either takes notes or, if it is
// restoring, applies them. One walk does both, so that they agree on the order.
type walker struct {
	notes     notes
	restoring bool
	depth     int
	err       error
}

func extend(path, segment string) string {
	if len(path) > maxPath {
		return path
	}
	return path + segment
}

// note returns the note for the value at a path: the recorded one, or else what take returns.
func (w *walker) note(path string, take func() string) string {
	if w.restoring {
		return w.notes.next(path)
	}
	note := take()
	w.notes.add(path, note)
	return note
}

// value visits v, which is addressable. omitted says that JSON leaves it out if it is empty.
func (w *walker) value(v reflect.Value, path string, omitted bool) {
	t := v.Type()
	if w.depth++; w.depth < maxDepth && (omitted || !plain(t)) {
		switch {
		case t == timeType:
			w.time(v.Addr().Interface().(*time.Time), path)
		case t == rawType:
			w.raw(v.Addr().Interface().(*json.RawMessage), path)
		case !hasForm(t):
			w.parts(v, path, omitted)
		}
	}
	w.depth--
}

func (w *walker) parts(v reflect.Value, path string, omitted bool) {
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() {
			w.value(v.Elem(), path, false)
		}
	case reflect.Interface:
		w.dynamic(v, path)
	case reflect.Struct:
		for _, f := range fieldsOf(v.Type()) {
			if f.stored {
				w.value(shape.Expose(v.Field(f.index)), extend(path, f.segment), f.omitEmpty)
			}
		}
	case reflect.Slice, reflect.Map:
		if omitted {
			w.emptiness(v, path)
		}
		if v.Kind() == reflect.Map {
			w.entries(v, extend(path, "[]"))
			return
		}
		fallthrough
	case reflect.Array:
		if plain(v.Type().Elem()) {
			return
		}
		path = extend(path, "[]")
		for i := range v.Len() {
			w.value(v.Index(i), path, false)
		}
	}
}

func (w *walker) time(t *time.Time, path string) {
	note := w.note(path, func() string {
		if t.IsZero() {
			return ""
		}
		return zone.Of(*t)
	})
	if w.restoring && note != "" {
		var err error
		*t, err = zone.Restore(*t, note)
		w.err = cmp.Or(w.err, err)
	}
}

func (w *walker) emptiness(v reflect.Value, path string) {
	note := w.note(path, func() string {
		if v.Len() == 0 && !v.IsNil() {
			return noteEmpty
		}
		return ""
	})
	switch {
	case !w.restoring || note != noteEmpty || !v.IsNil():
	case v.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
	default:
		v.Set(reflect.MakeSlice(v.Type(), 0, 0))
	}
}

func (w *walker) entries(v reflect.Value, path string) {
	if plain(v.Type().Elem()) {
		return
	}
	elem := reflect.New(v.Type().Elem()).Elem()
	for _, e := range sorted(v) {
		elem.Set(e.elem)
		if w.value(elem, path, false); w.restoring {
			v.SetMapIndex(e.key, elem)
		}
	}
}

// dynamic visits an interface.
func (w *walker) dynamic(v reflect.Value, path string) {
	note := w.note(path, func() string {
		if v.IsNil() || fromJSON(v.Elem().Type()) && !isNil(v.Elem()) {
			return ""
		}
		return spelling(v.Elem().Type())
	})
	if w.restoring {
		w.retype(v, note)
	}
	if v.IsNil() || note == "" && !fromJSON(v.Elem().Type()) {
		return
	}
	held := reflect.New(v.Elem().Type()).Elem()
	held.Set(v.Elem())
	if w.value(held, extend(path, "()"), false); w.restoring {
		v.Set(held)
	}
}

// retype gives what JSON put in an interface the type that a note names.
func (w *walker) retype(v reflect.Value, note string) {
	if note == "" || v.NumMethod() > 0 {
		return
	}
	t := parse(note)
	if t == nil {
		w.err = cmp.Or(w.err, fmt.Errorf("it holds a %.100q, which this version cannot rebuild; use the version that started the run", note))
		return
	}
	held := reflect.New(t)
	data, err := json.Marshal(v.Interface())
	if err == nil && json.Unmarshal(data, held.Interface()) == nil {
		v.Set(held.Elem())
	}
}

func isNil(v reflect.Value) bool {
	k := v.Kind()
	return (k == reflect.Pointer || k == reflect.Slice || k == reflect.Map) && v.IsNil()
}

// raw visits a RawMessage, which JSON compacts, and whose nil it reads as "null".
func (w *walker) raw(m *json.RawMessage, path string) {
	note := w.note(path, func() string {
		if *m == nil {
			return noteNil
		}
		return spacing(*m)
	})
	switch {
	case !w.restoring || note == "":
	case note == noteNil:
		*m = nil
	default:
		*m = respace(*m, note)
	}
}

const space = " \t\r\n"

// spacing lists the white space between the tokens of JSON. Each run follows the
// number of other bytes since the last.
func spacing(data []byte) string {
	var runs []byte
	since, quoted := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case !quoted && strings.IndexByte(space, c) >= 0:
			if since > 0 || i == 0 {
				runs = strconv.AppendInt(runs, int64(since), 10)
			}
			runs, since = append(runs, c), -1
		case c == '"':
			quoted = !quoted
		case c == '\\':
			i, since = i+1, since+1
		}
		since++
	}
	return string(runs)
}

// respace undoes the compacting of JSON that had a spacing.
func respace(compact []byte, runs string) (data []byte) {
	for runs != "" {
		rest := strings.TrimLeft(runs, "0123456789")
		n, err := strconv.Atoi(runs[:len(runs)-len(rest)])
		if err != nil || n > len(compact) {
			break
		}
		runs = strings.TrimLeft(rest, space)
		data, compact = append(append(data, compact[:n]...), rest[:len(rest)-len(runs)]...), compact[n:]
	}
	return append(data, compact...)
}

type entry struct{ key, elem reflect.Value }

// sorted returns the entries of a map in the order of their keys' texts, which differ.
func sorted(m reflect.Value) []entry {
	byText, texts := make(map[string]entry, m.Len()), make([]string, 0, m.Len())
	for it := m.MapRange(); it.Next(); {
		text := keyText(it.Key())
		byText[text], texts = entry{it.Key(), it.Value()}, append(texts, text)
	}
	slices.Sort(texts)
	entries := make([]entry, len(texts))
	for i, text := range texts {
		entries[i] = byText[text]
	}
	return entries
}

func keyText(key reflect.Value) string {
	if key.Kind() == reflect.String {
		return key.String()
	}
	if m, ok := reflect.TypeAssert[encoding.TextMarshaler](key); ok {
		text, _ := m.MarshalText() // Encoding the input has reported any error.
		return string(text)
	}
	if key.CanInt() {
		return strconv.FormatInt(key.Int(), 10)
	}
	return strconv.FormatUint(key.Uint(), 10)
}
