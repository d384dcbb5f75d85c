package shape

import (
	"context"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// The rules in this file decide what a fingerprint covers, so they are part of
// the stored format. Types are matched by name, which links none of them.

// machinery lists the packages whose struct types are all handles.
var machinery = []string{
	"bufio", "context", "crypto/tls", "log", "math/rand", "math/rand/v2",
	"net/http/cookiejar", "net/http/httptest", "net/http/httputil", "net/rpc",
	"reflect", "runtime", "sync", "sync/atomic", "testing", "weak",
	"html/template", "text/template", "text/tabwriter",
}

// handles lists the handles of packages that also have data types.
var handles = map[string][]string{
	"database/sql":  {"DB", "Conn", "Tx", "Stmt", "Rows", "Row"},
	"encoding/csv":  {"Reader", "Writer"},
	"encoding/json": {"Decoder", "Encoder"},
	"io":            {"PipeReader", "PipeWriter"},
	"log/slog":      {"Logger", "LevelVar", "TextHandler", "JSONHandler", "MultiHandler", "defaultHandler"},
	"net": {"Dialer", "Resolver", "ListenConfig", "TCPConn", "UDPConn", "IPConn", "UnixConn",
		"TCPListener", "UnixListener", "pipe"},
	"os":   {"File", "Process", "Root"},
	"time": {"Timer", "Ticker"},
}

// httpData lists the struct types of net/http that are not handles.
var httpData = []string{"Cookie", "Request", "MaxBytesError", "ProtocolError"}

// serviceWords end the names of types that are usually connections to something.
var serviceWords = []string{
	"client", "conn", "connection", "pool", "db", "logger", "engine", "store",
	"server", "service", "tracer", "provider", "limiter", "cache",
}

// IsHandle reports whether t holds no data, only a way to reach something:
// a function, a channel, a lock, a context, a writer, one of the standard
// library's clients, files and loggers, or a pointer to or a list of those.
func IsHandle(t reflect.Type) bool {
	// The bound ends the descent into a type such as "type T []T".
	for range 16 {
		switch t.Kind() {
		case reflect.Func, reflect.Chan, reflect.UnsafePointer:
			return true
		case reflect.Interface:
			return Has[context.Context](t) || Has[io.Writer](t) || Has[sync.Locker](t) ||
				t.PkgPath() == "net/http" || t.PkgPath() == "log/slog" && t.Name() == "Handler"
		case reflect.Struct:
			return isHandleStruct(t.PkgPath(), t.Name())
		case reflect.Pointer, reflect.Slice, reflect.Array:
			t = t.Elem()
		default:
			return false
		}
	}
	return false
}

func isHandleStruct(pkg, name string) bool {
	if pkg == "net/http" {
		return !slices.Contains(httpData, name)
	}
	return slices.Contains(machinery, pkg) || slices.Contains(handles[pkg], name) ||
		strings.HasPrefix(pkg, "google.golang.org/protobuf/internal/")
}

// HoldsLock reports whether t contains, without a pointer in between, a type of
// sync or sync/atomic: a sign that goroutines share it and change it.
func HoldsLock(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	if t.PkgPath() == "sync" || t.PkgPath() == "sync/atomic" {
		return true
	}
	for f := range t.Fields() {
		if HoldsLock(f.Type) {
			return true
		}
	}
	return false
}

// IsService reports whether the struct t looks like a client of something: it
// is named like one or can be closed, and it leads to a handle. The second test
// keeps a Client that is a customer among the data.
func IsService(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	name, _, _ := strings.Cut(strings.ToLower(t.Name()), "[")
	named := slices.ContainsFunc(serviceWords, func(w string) bool { return strings.HasSuffix(name, w) })
	return (named || closes(t) && !Embeds(t, closes)) && LeadsToHandle(t)
}

// LeadsToHandle reports whether t is a handle or has one among its parts.
func LeadsToHandle(t reflect.Type) bool {
	return leadsToHandle(t, map[reflect.Type]bool{})
}

func closes(t reflect.Type) bool {
	return Has[io.Closer](t) || Has[interface{ Close() }](t)
}

// Embeds reports whether t is a struct with an embedded field whose type passes test.
func Embeds(t reflect.Type, test func(reflect.Type) bool) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for f := range t.Fields() {
		if f.Anonymous && test(f.Type) {
			return true
		}
	}
	return false
}

func leadsToHandle(t reflect.Type, seen map[reflect.Type]bool) bool {
	if IsHandle(t) {
		return true
	}
	if seen[t] || Marshals(t) {
		return false
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return leadsToHandle(t.Elem(), seen)
	case reflect.Struct:
		for f := range t.Fields() {
			if leadsToHandle(f.Type, seen) {
				return true
			}
		}
	}
	return false
}
