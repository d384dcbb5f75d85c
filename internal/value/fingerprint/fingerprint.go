// Package fingerprint reduces the data in a Go value to 128 bits.
//
// Fingerprints are stored, so everything here is part of the stored format. A
// fingerprint is the first 16 bytes of the SHA-256 of this encoding, in which a
// number n is an unsigned varint:
//
//	'n'                    nil pointer or interface, or a handle
//	'p' value              pointer to nil; other pointers are their targets
//	'f', 't'               false, true
//	'+' n, '-' n           whole number of any type, by sign and magnitude
//	'd' bits               other float: 8 bytes, big-endian; one NaN
//	'c' value value        complex number
//	's' n bytes            string, or a type's own text or JSON string
//	'b' n bytes            slice or array of bytes
//	'j' n bytes            a type's own JSON, compacted
//	'S', 'B', 'J' digest   the last three, past 1,024 bytes: their SHA-256
//	'[' n values           slice or array; nil is empty
//	'm' n (key value)...   map, entries sorted by their encoding; nil is empty
//	'{' (name value)... '}'  struct, sorted by name; a name is a string
//	'^' n                  cycle, back to the n-th enclosing pointer, map or slice
//	'L' n (n bytes)...     the parts given to [Strings]
//
// A field has its JSON name, and those of an embedded struct count as the outer
// struct's own. Left out are fields that are zero or empty, tagged `json:"-"`, or
// handles. Type names are left out too, so 3 and 3.0 are the same, and a float32
// is the float64 that prints alike.
//
// Handles are functions, channels, locks, contexts, writers, and the standard
// library's clients, files and loggers. An HTTP request counts by its method, URL
// and host. Other packages' clients are known only by their looks: a name such as
// Client or a Close method, and a field that leads to a handle. The unexported
// fields of a shared struct may be changing, so behind a pointer these count:
//
//	                   as the whole value   within it
//	holds a lock       all                  none
//	is a client        all                  strings
//	both               none                 none
//
// [Exact] adds the following, where a text is encoded as a string. A field that
// gets one of them is never left out.
//
//	'@' text value   a value in an interface, with its type's name less any package;
//	                 not for bool, float64, string, []any and map[string]any
//	'0' text value   a slice or map that is empty and not nil; the text is empty
//	'z' text value   a time in a named zone, as package zone describes it
//	'r' digest       the SHA-256 of what a request's GetBody gives, or of a file of up
//	                 to 8 MiB in an interface that only reads
//	'F' text         the name of any other file but the standard three, followed by
//	                 its size if it is in such an interface
//
// A request's body, and fields that are declared as files, follow the other fields.
package fingerprint

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"reflect"
	"sync"
)

// A Sum is a fingerprint.
type Sum [16]byte

// String returns s as 32 hexadecimal digits.
func (s Sum) String() string {
	var text [2 * len(s)]byte
	hex.Encode(text[:], s[:])
	return string(text[:])
}

// maxPooled keeps the buffers of large values out of the pool.
const maxPooled = 64 << 10

var encoders = sync.Pool{New: func() any { return &encoder{open: map[reference]int{}} }}

// Of returns the fingerprint of v. It fails if a marshaler in v fails or panics,
// or if v is too deep or too tangled to walk.
func Of[T any](v T) (Sum, error) { return sumOf(v, false) }

func sumOf[T any](v T, exact bool) (Sum, error) {
	e := encoders.Get().(*encoder)
	switch p := any(&v).(type) {
	case *string:
		e.text(tagString, *p)
	case *int:
		e.int(int64(*p))
	case *struct{}:
		e.buf = append(e.buf, tagStruct, tagEnd)
	default:
		e.exact = exact
		// The copy keeps v itself off the heap in the cases above.
		if err := e.root(reflect.ValueOf(new(v)).Elem()); err != nil {
			return Sum{}, fmt.Errorf("cannot fingerprint %s: %w", reflect.TypeFor[T](), err)
		}
		if err := e.unseen; err != nil {
			e.unseen = nil
			return e.finish(), err
		}
	}
	return e.finish(), nil
}

// Strings returns the fingerprint of a list of strings. Moving a boundary
// between parts changes it, and no value given to [Of] shares it.
func Strings(parts ...string) Sum {
	e := encoders.Get().(*encoder)
	e.header(tagParts, uint64(len(parts)))
	for _, part := range parts {
		e.buf = append(binary.AppendUvarint(e.buf, uint64(len(part))), part...)
	}
	return e.finish()
}

// finish hashes the encoding and releases e.
func (e *encoder) finish() Sum {
	digest := sha256.Sum256(e.buf)
	if cap(e.buf) <= maxPooled {
		e.buf, e.followed = e.buf[:0], 0
		encoders.Put(e)
	}
	return Sum(digest[:len(Sum{})])
}
