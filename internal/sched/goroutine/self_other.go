//go:build !gc || purego || !(amd64 || arm64)

package goroutine

// Self returns zero, because this processor has no quick way to tell goroutines apart.
func Self() uint64 { return 0 }
