package sqlstore

import (
	"context"
	"database/sql"
	"time"
	"unsafe"
)

// Backend is what a database adds to the shared implementation: connections,
// transactions and the liveness of owners.
//
// A method makes one attempt. The Store tries again if the error is Transient,
// so a function that it passes may be called more than once.
type Backend interface {
	// Read calls fn with a read-only connection. With snapshot, all of its
	// statements see the same data.
	Read(ctx context.Context, snapshot bool, fn func(Tx) error) error
	// Write calls fn in a transaction, and commits unless it fails. After a
	// transient error nothing was committed. With lazy, it need not wait for the disk.
	Write(lazy bool, fn func(Tx) error) error
	// Exec commits one statement that is safe to repeat, and returns how many
	// rows it changed. After an error, a server may yet commit it.
	Exec(lazy bool, query string, args ...Value) (int64, error)
	// Transact calls do and then finish in one transaction that do cannot
	// commit, and commits unless one of them fails. It gives up the transaction
	// when the backend is closed, without waiting for do.
	Transact(ctx context.Context, do func(*sql.Tx) error, finish func(Tx) error) error
	// Transient reports whether an error may pass by itself.
	Transient(err error) bool

	// Owner returns the positive number that marks this process's runs. It is
	// called before the transaction that uses it.
	Owner() (int64, error)
	// Alive has the last word on an owner that the macro {alive} holds alive.
	Alive(owner int64) (bool, error)
	// Bury reports whether an owner is dead, and sees to it that it stays so.
	Bury(tx Tx, owner int64) (bool, error)

	// Describe adds to an error what the user needs to act on it.
	Describe(err error) error
	// Abort makes the calls that are waiting for a server fail.
	Abort()
	// Close ends the owner's life and frees all connections.
	Close() error
}

// Log is the log of a database in this process. Without one, a server keeps the commits,
// and may lose the lazy ones while this process goes on.
type Log interface {
	// Written returns the number of the last commit. Only the holder of the turn calls it.
	Written() int64
	// Sync returns once the commits up to a number are on disk.
	Sync(commit int64) error
}

// Tx runs statements in order. It may hold them back until Flush, to send them
// together. After a statement has failed, the rest do nothing.
//
// Statements are templates: see [Dialect].
type Tx interface {
	Exec(query string, args ...Value)
	// Query calls each for every row. each must not use the Tx.
	Query(query string, each func(Row), args ...Value)
	// Insert runs an INSERT of at most one row, and sets num to its column num
	// if there is one.
	Insert(query string, num *int64, args ...Value)
	// Flush waits for the statements so far, and returns the first error.
	Flush() error

	// Exclude keeps other transactions that give the same name waiting until
	// this one ends. It stands in for the lock on a row that does not exist.
	Exclude(name string)
	// Announce tells other processes to look again, if the transaction commits.
	Announce()
}

// Row is one row of a result. NULL reads as zero or empty.
type Row interface {
	Null(column int) bool
	Int(column int) int64
	// Bytes is valid until the next row.
	Bytes(column int) []byte
}

// Kind is the type of a [Value].
type Kind uint8

// The kinds of value.
const (
	KindNull Kind = iota
	KindInt
	// KindText is valid UTF-8 without NUL.
	KindText
	// KindRaw is arbitrary bytes that are usually text, such as a run's ID.
	KindRaw
	// KindBlob is binary data.
	KindBlob
)

// Value is an argument of a statement. The zero Value is NULL.
type Value struct {
	Kind Kind
	Int  int64
	Data string
}

// Driver returns the value as a database driver takes it. rawAsBytes is set for
// a database whose text must be valid UTF-8.
func (v Value) Driver(rawAsBytes bool) any {
	switch {
	case v.Kind == KindNull:
		return nil
	case v.Kind == KindInt:
		return v.Int
	case v.Kind == KindBlob, v.Kind == KindRaw && rawAsBytes:
		return append([]byte{}, v.Data...)
	default:
		return v.Data
	}
}

// Int returns an integer argument.
func Int[T int | int64](n T) Value { return Value{Kind: KindInt, Int: int64(n)} }

// Text returns a text argument.
func Text[T ~string](s T) Value { return Value{Kind: KindText, Data: string(s)} }

func raw(s string) Value      { return Value{Kind: KindRaw, Data: s} }
func blob(b []byte) Value     { return Value{Kind: KindBlob, Data: view(b)} }
func jsonText(b []byte) Value { return Text(view(b)) }

// view avoids copying what may be megabytes. The caller of a Store's method
// leaves the bytes alone until it returns.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

func flag(set bool) Value {
	if set {
		return Int(1)
	}
	return Int(0)
}

// instant stores the zero time as NULL.
func instant(t time.Time) Value {
	if t.IsZero() {
		return Value{}
	}
	return Int(t.UnixMicro())
}

func timeAt(r Row, column int) time.Time {
	if r.Null(column) {
		return time.Time{}
	}
	return fromMicro(r.Int(column))
}

func fromMicro(n int64) time.Time { return time.UnixMicro(n).UTC() }

// ceilMicro returns the first stored time that is not before t.
func ceilMicro(t time.Time) int64 { return t.Add(time.Microsecond - 1).UnixMicro() }

func stringAt(r Row, column int) string { return string(r.Bytes(column)) }

func bytesAt(r Row, column int) []byte { return append([]byte(nil), r.Bytes(column)...) }

// DriverRow is a [Row] of the values that a database driver returns.
type DriverRow []any

// Null implements [Row].
func (r DriverRow) Null(column int) bool { return r[column] == nil }

// Int implements [Row].
func (r DriverRow) Int(column int) int64 {
	switch v := r[column].(type) {
	case int64:
		return v
	case int32:
		return int64(v)
	case bool:
		return flag(v).Int
	default:
		return 0
	}
}

// Bytes implements [Row].
func (r DriverRow) Bytes(column int) []byte {
	switch v := r[column].(type) {
	case []byte:
		return v
	case string:
		return unsafe.Slice(unsafe.StringData(v), len(v))
	default:
		return nil
	}
}
