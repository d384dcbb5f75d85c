package goroutine

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestSelfIsOneGoroutinesWhateverItsStackDoes(t *testing.T) {
	mine, other := Self(), make(chan uint64)
	var descend func(int) uint64
	descend = func(depth int) uint64 {
		if depth == 0 {
			runtime.GC()
			return Self()
		}
		return descend(depth - 1)
	}
	assert.Equal(t, mine, descend(10_000))
	go func() { other <- Self() }()
	assert.Equal(t, mine == 0, mine == <-other)
	assert.Equal(t, fromStack(), ID())
}
