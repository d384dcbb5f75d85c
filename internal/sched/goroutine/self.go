//go:build gc && !purego && (amd64 || arm64)

package goroutine

// Self returns a number that no other living goroutine has, or zero on a processor for
// which there is no quick way. It is the address of the runtime's record of the goroutine.
func Self() uintptr
