package fingerprint

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/durable/durable/internal/value/codec/shape"
)

const (
	tagType    = '@'
	tagEmpty   = '0'
	tagZone    = 'z'
	tagContent = 'r'
	tagFile    = 'F'

	// maxHashedFile keeps a loop over the parts of a large file from reading all of
	// it for each part.
	maxHashedFile = 8 << 20
)

// ErrStream is wrapped by the error of [Exact] for a value with a reader whose
// data cannot be seen without consuming it. The sum then covers the rest.
var ErrStream = errors.New("cannot be read without being used up")

// Exact is [Of], but keeps apart the values that a function could tell apart. For
// most values the two are equal. The package comment says where they differ.
func Exact[T any](v T) (Sum, error) { return sumOf(v, true) }

// For is [Exact], or [Of] for a run of format 1.
func For[T any](legacy bool, v T) (Sum, error) { return sumOf(v, !legacy) }

// mark puts a tag and a text before the value that was encoded from start on.
func (e *encoder) mark(start int, tag byte, text string) presence {
	end := len(e.buf)
	e.buf = append(e.buf, tag)
	e.text(tagString, text)
	e.buf = slices.Insert(e.buf[:end], start, slices.Clone(e.buf[end:])...)
	return present
}

// emptiness returns the presence of a slice or a map without elements.
func (e *encoder) emptiness(start int, v reflect.Value) presence {
	if !e.exact || v.IsNil() {
		return zero
	}
	return e.mark(start, tagEmpty, "")
}

// dynamic encodes what an interface holds.
func (e *encoder) dynamic(v reflect.Value, p *plan) presence {
	start, held := len(e.buf), planOf(v.Type())
	if e.exact && p.reader {
		if file, ok := reflect.TypeAssert[*os.File](v); ok && file != nil && file != os.Stdin {
			return e.content(file)
		}
	}
	result := e.value(v, held)
	if e.exact && p.reader && !v.IsZero() && v.Type() != fileType &&
		(result == absent || e.buf[start] == tagStruct && len(e.buf) == start+2 && shape.LeadsToHandle(v.Type())) {
		e.unread(v.Type())
	}
	if result == absent {
		return absent
	}
	if e.exact && held.label != "" {
		e.mark(start, tagType, held.label)
	}
	return present
}

var (
	fileType = reflect.TypeFor[*os.File]()
	rawType  = reflect.TypeFor[json.RawMessage]()

	// unlabelled are the types that JSON itself puts in an interface.
	unlabelled = []reflect.Type{
		reflect.TypeFor[bool](), reflect.TypeFor[float64](), reflect.TypeFor[string](),
		reflect.TypeFor[[]any](), reflect.TypeFor[map[string]any](),
	}
)

// label returns the name of a type without any package, so that it survives a move.
func label(t reflect.Type) string {
	if name := t.Name(); name != "" {
		return unqualified(name)
	}
	switch t.Kind() {
	case reflect.Pointer:
		return "*" + label(t.Elem())
	case reflect.Slice:
		return "[]" + label(t.Elem())
	case reflect.Array:
		return "[" + strconv.Itoa(t.Len()) + "]" + label(t.Elem())
	case reflect.Map:
		return "map[" + label(t.Key()) + "]" + label(t.Elem())
	default:
		return t.Kind().String()
	}
}

// unqualified takes the packages, and the numbers of local types, out of the type
// arguments in a name.
func unqualified(name string) (bare string) {
	for name != "" {
		end := strings.IndexAny(name, "[]*,(){}; ")
		if end < 0 {
			return bare + name
		}
		word, _, _ := strings.Cut(name[strings.LastIndexByte(name[:end], '.')+1:end], "·")
		bare, name = bare+word+name[end:end+1], name[end+1:]
	}
	return bare
}

// streams lists the handles from which a function reads its data.
var streams = map[string][]string{
	"bufio": {"Reader", "Scanner"}, "encoding/csv": {"Reader"}, "encoding/json": {"Decoder"}, "io": {"PipeReader"}, "os": {"File"},
}

// isStream reports whether the handle t is one of streams, or a pointer to or a list of one.
func isStream(t reflect.Type) bool {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice || t.Kind() == reflect.Array {
		t = t.Elem()
	}
	return slices.Contains(streams[t.PkgPath()], t.Name())
}

// stream encodes a value whose type passes isStream. A file may as well be one that
// steps write to, so only its name counts.
func (e *encoder) stream(v reflect.Value) presence {
	start, result := len(e.buf), absent
	switch {
	case v.IsZero():
	case v.Type() == fileType:
		if file := v.Interface().(*os.File); file != os.Stdin && file != os.Stdout && file != os.Stderr {
			e.buf = append(e.buf, tagFile)
			e.text(tagString, file.Name())
			return present
		}
	case v.Kind() == reflect.Slice, v.Kind() == reflect.Array:
		e.header(tagList, uint64(v.Len()))
		for i := range v.Len() {
			if e.stream(v.Index(i)) == present {
				result = present
			}
		}
	default:
		e.unread(v.Type())
	}
	if result == absent {
		e.buf = append(e.buf[:start], tagNil)
	}
	return result
}

// content encodes a file that is given as a reader. Its position is left out, since
// the steps that move it do not run on a replay.
func (e *encoder) content(file *os.File) presence {
	info, err := file.Stat()
	switch {
	case err != nil || info.Mode()&fs.ModeType != 0:
	case info.Size() > maxHashedFile:
		e.stream(reflect.ValueOf(file))
		e.int(info.Size())
		return present
	case e.digest(io.NewSectionReader(file, 0, info.Size())):
		return present
	}
	e.unread(fileType)
	e.buf = append(e.buf, tagNil)
	return absent
}

// body encodes the body of an http.Request, which is reached by reflection so that
// net/http is not linked.
func (e *encoder) body(request reflect.Value) {
	body := request.FieldByName("Body")
	if body.IsNil() || body.Elem().Type().Size() == 0 { // http.NoBody
		return
	}
	if get, _ := reflect.TypeAssert[func() (io.ReadCloser, error)](request.FieldByName("GetBody")); get != nil {
		if r, err := get(); err == nil {
			defer func() { _ = r.Close() }() // It was only read.
			if e.digest(r) {
				return
			}
		}
	}
	e.value(body, planOf(body.Type()))
}

func (e *encoder) digest(r io.Reader) bool {
	h := sha256.New()
	if _, err := io.Copy(h, r); err != nil {
		return false
	}
	e.buf = h.Sum(append(e.buf, tagContent))
	return true
}

func (e *encoder) unread(t reflect.Type) {
	if e.unseen == nil {
		e.unseen = fmt.Errorf("the data of its %s %w", t, ErrStream)
	}
}

// streamFields encodes what only [Exact] counts of a struct.
func (e *encoder) streamFields(v reflect.Value, p *plan, steadyOnly bool) {
	if p.request {
		e.body(v)
	}
	for i := range p.streams {
		if f := &p.streams[i]; f.steady || !steadyOnly {
			e.field(shape.Expose(v.FieldByIndex(f.index)), f)
		}
	}
}
