// Package goroutine tells, from the call stack, on whose goroutine code runs.
package goroutine

import (
	"bytes"
	"runtime"
	"runtime/debug"
	"strconv"
)

// Mark is a frame that the engine puts on a stack.
type Mark int

// The marks.
const (
	// None is what a goroutine that the workflow started itself has.
	None Mark = iota
	// Root is under a workflow's function.
	Root
	// Branch is under a loop's item or a branch with a goroutine of its own.
	Branch
	// Step is under the function of a step.
	Step
	// Tx is under the function of a TxStep.
	Tx
)

// Enter calls fn with the mark on the stack.
func Enter(m Mark, fn func()) {
	// Direct calls keep fn off the heap.
	switch m {
	case Root:
		root(fn)
	case Branch:
		branch(fn)
	case Step:
		step(fn)
	default:
		tx(fn)
	}
}

//go:noinline
func root(fn func()) { fn() }

//go:noinline
func branch(fn func()) { fn() }

//go:noinline
func step(fn func()) { fn() }

//go:noinline
func tx(fn func()) { fn() }

// returns holds the return address that each mark leaves on a stack. Comparing
// addresses spares the cost of resolving them to names.
var returns = func() (pcs [Tx + 1]uintptr) {
	for m := Root; m <= Tx; m++ {
		Enter(m, func() { runtime.Callers(2, pcs[m:m+1]) })
	}
	return pcs
}()

// Nearest returns the innermost mark on the caller's stack.
func Nearest() Mark {
	var pcs [24]uintptr
	for skip := 2; ; skip += len(pcs) {
		n := runtime.Callers(skip, pcs[:])
		for _, pc := range pcs[:n] {
			for m := Root; m <= Tx; m++ {
				if pc == returns[m] {
					return m
				}
			}
		}
		if n < len(pcs) {
			return None
		}
	}
}

// ID returns the number of the calling goroutine. Without [Self], it takes microseconds.
func ID() uint64 {
	if id := Self(); id != 0 {
		return id
	}
	return fromStack()
}

func fromStack() uint64 {
	var buf [40]byte
	line := bytes.TrimPrefix(buf[:runtime.Stack(buf[:], false)], []byte("goroutine "))
	digits, _, _ := bytes.Cut(line, []byte(" "))
	id, _ := strconv.ParseUint(string(digits), 10, 64)
	return id
}

// Parent returns the number of the goroutine that started the calling one, or
// zero. It takes tens of microseconds.
func Parent() uint64 {
	_, origin, _ := bytes.Cut(debug.Stack(), []byte("\ncreated by "))
	line, _, _ := bytes.Cut(origin, []byte("\n"))
	_, digits, _ := bytes.Cut(line, []byte(" in goroutine "))
	id, _ := strconv.ParseUint(string(digits), 10, 64)
	return id
}
