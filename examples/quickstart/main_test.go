package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

func TestGoesOnAfterAKill(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	program.Start(t, home).Await("measuring any").Kill()

	out := program.Run(t, home)
	for _, done := range []string{"kill", "me", "at"} {
		assert.NotContains(t, out, "measuring "+done)
	}
	assert.Contains(t, out, "total 15\n")
}

func TestCrashEverywhere(t *testing.T) {
	t.Parallel()
	sum, err := durabletest.CrashEverywhere(t, total, []string{"a", "bc", "a"})
	require.NoError(t, err)
	assert.Equal(t, 4, sum)
}
