//go:build gc && !purego && (amd64 || arm64)

package goroutine

import (
	"slices"
	"unsafe"
)

// current returns the runtime's record of the calling goroutine.
func current() unsafe.Pointer

// words is the start of such a record, which is longer.
type words = [32]uint64

// idPlace is the word of the record that holds a goroutine's number, or -1. The runtime
// does not promise one, so it is the only one that agrees with the stacks of several goroutines.
var idPlace = func() int {
	const samples = 4
	var agreed [len(words{})]int
	for range samples {
		done := make(chan struct{})
		go func() {
			defer close(done)
			id := fromStack()
			for i, word := range *(*words)(current()) {
				if word == id {
					agreed[i]++
				}
			}
		}()
		<-done
	}
	place := slices.Index(agreed[:], samples)
	if slices.Contains(agreed[place+1:], samples) {
		return -1
	}
	return place
}()

// Self returns the number of the calling goroutine, or zero where there is no quick way to it.
func Self() uint64 {
	if idPlace < 0 {
		return 0
	}
	return (*words)(current())[idPlace]
}
