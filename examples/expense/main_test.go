package main

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

func TestCrashEverywhere(t *testing.T) {
	for name, c := range map[string]struct {
		euros        int
		answer, want string
		payments     int
	}{
		"small":    {euros: 100, want: "paid", payments: 1},
		"approved": {euros: 101, answer: "approve", want: "paid", payments: 1},
		"rejected": {euros: 101, answer: "reject", want: "rejected"},
		"ignored":  {euros: 101, want: "expired"},
	} {
		t.Run(name, func(t *testing.T) {
			payments := map[string]claim{}
			transfer = func(key string, c claim) error {
				payments[key] = c
				return nil
			}
			got, err := durabletest.CrashEverywhere(t, expense, claim{ID: "laptop", Euros: c.euros},
				durabletest.Setup(func(*testing.T, *durable.Engine) { clear(payments) }),
				durabletest.Meanwhile(func(ctx context.Context, e *durable.Engine, runID string) error {
					if c.answer == "" {
						return nil
					}
					time.Sleep(48 * time.Hour)
					return e.Answer(ctx, runID, "manager", c.answer)
				}),
				durabletest.Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) { require.Len(t, payments, c.payments) }))
			require.NoError(t, err)
			assert.Equal(t, c.want, got)
		})
	}
}

func TestAClaimOutlivesItsProcesses(t *testing.T) {
	home := t.TempDir()
	const waiting = "\"laptop\" is waiting: Pay 1200 euros?\n"
	assert.Equal(t, waiting, program.Run(t, home, "submit", "laptop", "1200"))
	assert.Equal(t, waiting, program.Run(t, home, "submit", "laptop", "1200"))
	assert.Contains(t, program.Fail(t, home, "submit", "laptop", "9000"), "another amount")
	assert.Contains(t, program.Fail(t, home, "submit", "lunch", "-5"), "not an amount")
	assert.Contains(t, program.Fail(t, home, "approve", "lunch"), `no run has the ID "lunch"`)

	assert.Contains(t, program.Run(t, home, "approve", "laptop"), "paying 1200 euros")
	assert.Contains(t, program.Fail(t, home, "reject", "laptop"), "no open prompt")
	assert.Equal(t, "\"laptop\" is completed: \"paid\"\n", program.Run(t, home, "list"))
}
