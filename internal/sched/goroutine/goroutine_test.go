package goroutine

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestNearestAtEveryDepth(t *testing.T) {
	var descend func(int) Mark
	descend = func(depth int) Mark {
		if depth == 0 {
			return Nearest()
		}
		return descend(depth - 1)
	}
	for depth := range 100 {
		assert.Equal(t, None, descend(depth))
		Enter(Root, func() {
			assert.Equal(t, Root, descend(depth))
			Enter(Tx, func() { assert.Equal(t, Tx, descend(depth)) })
		})
	}
}

func TestAnotherGoroutineHasNoMarkAndAnotherID(t *testing.T) {
	Enter(Branch, func() {
		id := make(chan uint64)
		go func() {
			assert.Equal(t, None, Nearest())
			id <- ID()
		}()
		assert.NotContains(t, []uint64{0, ID()}, <-id)
	})
}
