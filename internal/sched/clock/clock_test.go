package clock

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestRealTimeIsRechecked(t *testing.T) {
	var c Clock
	end := c.Now().Add(8 * time.Hour)
	assert.Equal(t, recheck, c.nap(end))
	assert.Equal(t, time.Second, Poll(time.Second, time.Hour))
	c.Jump(9 * time.Hour)
	assert.Negative(t, c.nap(end))
}

func TestVirtualTimeIsCrossedInFewSteps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Clock
		assert.Equal(t, 8*time.Hour, c.nap(c.Now().Add(8*time.Hour)))
		assert.Equal(t, time.Second, Poll(time.Second, 0))
		assert.Equal(t, time.Hour, Poll(time.Second, 50*time.Hour))
	})
}
