package errrec

import (
	"errors"
	"reflect"
	"slices"
	"strconv"
	"syscall"
)

// Err rebuilds the recorded error, or returns nil for a nil Record. A damaged
// Record gives an error with fewer causes.
func (r *Record) Err() error {
	if r == nil {
		return nil
	}
	if len(r.Links) == 0 {
		return errors.New(r.Text())
	}
	nodes := make([]node, len(r.Links))
	errs := make([]error, len(r.Links))
	for i, l := range r.Links {
		nodes[i].link = l
		errs[i] = nodes[i].asError()
	}
	const open, done = 1, 2
	state := make([]byte, len(nodes))
	var connect func(i int)
	connect = func(i int) {
		state[i] = open
		for _, j := range nodes[i].Wraps {
			// A cause that leads back here is dropped: errors.Is would never end.
			if j < 0 || j >= len(nodes) || state[j] == open {
				continue
			}
			if state[j] != done {
				connect(j)
			}
			nodes[i].causes = append(nodes[i].causes, errs[j])
		}
		state[i] = done
	}
	for i := range nodes {
		if state[i] != done {
			connect(i)
		}
		for _, j := range nodes[i].Holds {
			if j < 0 || j >= len(nodes) {
				break
			}
			nodes[i].held = append(nodes[i].held, errs[j])
		}
	}
	return errs[0]
}

// A node stands in for one link of the original error.
type node struct {
	link
	causes []error
	held   []error
}

// These give a node the optional methods that the original had.
type (
	joined    struct{ *node }
	wrapper   struct{ *node }
	timeout   struct{ wrapper }
	temporary struct{ wrapper }
	netError  struct{ timeout }
)

func (e joined) Unwrap() []error    { return e.causes }
func (e timeout) Timeout() bool     { return *e.link.Timeout }
func (e temporary) Temporary() bool { return *e.link.Temporary }
func (e netError) Temporary() bool  { return *e.link.Temporary }

func (e wrapper) Unwrap() error {
	if len(e.causes) == 0 {
		return nil
	}
	return e.causes[0]
}

// asError returns the original itself where it is known, so that == and
// os.IsNotExist work on it, and otherwise a stand-in.
func (n *node) asError() error {
	if err := sentinelNamed(n.Sentinel); err != nil && err.Error() == n.Error() {
		return err
	}
	if n.Type == "syscall.Errno" {
		// On another system the number may mean something else.
		if code, err := strconv.ParseUint(string(n.Value), 10, 32); err == nil && syscall.Errno(code).Error() == n.Error() {
			return syscall.Errno(code)
		}
	}
	if n.Joined {
		return joined{n}
	}
	return n.withMethods()
}

func (n *node) withMethods() error {
	switch w := (wrapper{n}); {
	case n.Timeout != nil && n.Temporary != nil:
		return netError{timeout{w}}
	case n.Timeout != nil:
		return timeout{w}
	case n.Temporary != nil:
		return temporary{w}
	default:
		return w
	}
}

func (n *node) Error() string { return string(n.Text) }
func (n *node) origin() *node { return n }

// Is reports whether the original link matched target, as far as the record shows.
func (n *node) Is(target error) (is bool) {
	if name := sentinelName(target); name != "" {
		return name == n.Sentinel || slices.Contains(n.Matches, name)
	}
	t := reflect.TypeOf(target)
	if t == nil {
		return false
	}
	if _, rebuilt := target.(interface{ origin() *node }); rebuilt {
		return n.equals(target)
	}
	if typeName(t) != n.Type {
		return false
	}
	if n.equals(target) {
		return true
	}
	// With a field missing, the type's own method could answer wrongly.
	if _, ok := target.(interface{ Is(error) bool }); ok && !n.Partial {
		attempt(func() { is = n.build(t).Interface().(interface{ Is(error) bool }).Is(target) })
	}
	return is
}

func (n *node) equals(target error) bool {
	l, held := describe(target, maxBytes)
	sameText := func(a, b error) bool { return textOf(a) == textOf(b) }
	return l.Type == n.Type && l.Text == n.Text && reflect.DeepEqual(parse(l.Value), parse(n.Value)) &&
		slices.EqualFunc(held, n.held, sameText)
}

// As fills target if it points to the type of the original link.
func (n *node) As(target any) bool {
	pointer := reflect.ValueOf(target)
	if pointer.Kind() != reflect.Pointer || pointer.IsNil() {
		return false
	}
	v := pointer.Elem()
	if v.Kind() == reflect.Interface {
		if self := reflect.ValueOf(n.withMethods()); n.Joined && self.Type().Implements(v.Type()) && !unwraps(v.Type()) {
			v.Set(self)
			return true
		}
		return false
	}
	if typeName(v.Type()) != n.Type {
		return false
	}
	v.Set(n.build(v.Type()))
	return true
}

func unwraps(t reflect.Type) bool {
	return t.Implements(reflect.TypeFor[interface{ Unwrap() error }]())
}

// build makes a value of the link's type t from its recorded fields.
func (n *node) build(t reflect.Type) reflect.Value {
	v := reflect.New(t).Elem()
	if t.Kind() == reflect.Pointer {
		v.Set(reflect.New(t.Elem()))
	}
	reader{n.held}.fill(v, parse(n.Value), 0)
	return v
}
