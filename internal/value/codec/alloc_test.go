//go:build !race

// The race detector makes sync.Pool drop items, which would count as allocations.

package codec

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAllocationBudgets(t *testing.T) {
	number, text := []byte("12345"), []byte(`"report.pdf"`)
	for name, c := range map[string]struct {
		budget float64
		run    func()
	}{
		"Check":               {0, func() { _ = Check[result]() }},
		"Encode int":          {1, func() { _, _ = Encode(12345) }},
		"Encode struct":       {2, func() { _, _ = Encode(result{"report.pdf", 12345, true}) }},
		"DecodeStored int":    {0, func() { _, _, _ = DecodeStored[int](number) }},
		"DecodeStored string": {1, func() { _, _, _ = DecodeStored[string](text) }},
		"DecodeStored struct": {2, func() { _, _, _ = DecodeStored[result](storedResult) }},
	} {
		assert.LessOrEqual(t, testing.AllocsPerRun(200, c.run), c.budget, name)
	}
}
