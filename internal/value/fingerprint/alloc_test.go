//go:build !race

// The race detector makes sync.Pool drop items, which would count as allocations.

package fingerprint

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAllocationBudgets(t *testing.T) {
	now := time.Now()
	assert.Zero(t, testing.AllocsPerRun(200, func() { _, _ = Of(12345) }))
	assert.Zero(t, testing.AllocsPerRun(200, func() { _, _ = Of("report.pdf") }))
	assert.Zero(t, testing.AllocsPerRun(200, func() { Strings("a", "b", "c") }))
	assert.LessOrEqual(t, testing.AllocsPerRun(200, func() { _, _ = Of(item{"report.pdf", 12345, now}) }), 1.0)
}
