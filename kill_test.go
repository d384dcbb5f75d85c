package durable_test

import (
	"bufio"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

const childVariable = "DURABLE_TEST_CHILD"

// killable holds the workflows of the processes that these tests kill. A line
// "ran N" says that step N began, and "acked N" that its call returned.
var killable = map[string]func(context.Context) error{
	"sequence": func(ctx context.Context) error {
		for i := range 200 {
			if err := squareAloud(ctx, i); err != nil {
				return err
			}
		}
		return nil
	},
	"goroutines": func(ctx context.Context) error {
		var g errgroup.Group
		for i := range 20 {
			g.Go(func() error {
				time.Sleep(rand.N(40 * time.Millisecond)) // The order must differ from run to run.
				return squareAloud(ctx, i)
			})
		}
		return g.Wait()
	},
	"stuck": func(ctx context.Context) error {
		return durable.Do(ctx, "stuck", func(ctx context.Context) error {
			fmt.Println("acked 0")
			time.Sleep(time.Hour)
			return nil
		})
	},
}

var square = durable.NewTask("square", func(_ context.Context, i int) (int, error) {
	fmt.Println("ran", i)
	return i * i, nil
})

func squareAloud(ctx context.Context, i int) error {
	n, err := square.Call(ctx, i)
	if err == nil && n != i*i {
		err = fmt.Errorf("call %d got %d", i, n)
	}
	if err == nil {
		fmt.Println("acked", i)
	}
	return err
}

// children holds what benchmarks do in processes of their own.
var children = map[string]func(e *durable.Engine, n int) error{}

func childMain(name string) {
	e, err := durable.Open(os.Args[1])
	switch {
	case err != nil:
	case children[name] != nil:
		n, _ := strconv.Atoi(os.Args[2])
		err = children[name](e, n)
	default:
		_, err = flow(killable[name]).Run(context.Background(), e, none{})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func startChild(s *site, name string) (*exec.Cmd, *bufio.Scanner) {
	cmd := exec.CommandContext(s.ctx, os.Args[0], s.path)
	cmd.Env, cmd.Stderr = append(os.Environ(), childVariable+"="+name, "GORACE=atexit_sleep_ms=0"), os.Stderr
	out, err := cmd.StdoutPipe()
	require.NoError(s, err)
	require.NoError(s, cmd.Start())
	return cmd, bufio.NewScanner(out)
}

func TestKilledProcessNeverRepeatsAnAcknowledgedStep(t *testing.T) {
	for name, c := range map[string]struct{ steps, perLife int }{"sequence": {200, 30}, "goroutines": {20, 7}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, acked, kills := sqliteSite(t), map[int]bool{}, 0
			for {
				cmd, lines := startChild(s, name)
				for fresh := 0; lines.Scan(); {
					verb, number, _ := strings.Cut(lines.Text(), " ")
					i, err := strconv.Atoi(number)
					require.NoError(t, err)
					if verb == "ran" {
						require.False(t, acked[i], "step %d ran again", i)
					} else if !acked[i] {
						if acked[i], fresh = true, fresh+1; fresh == c.perLife {
							_ = cmd.Process.Kill()
						}
					}
				}
				if cmd.Wait() == nil {
					break
				}
				require.Equal(t, -1, cmd.ProcessState.ExitCode(), "it failed, rather than being killed")
				kills++
			}
			assert.Len(t, acked, c.steps)
			assert.Positive(t, kills)
			assert.Len(t, s.steps(s.engine(), "run"), c.steps)
		})
	}
}

func TestSecondRunTakesOverFromAKilledOwner(t *testing.T) {
	t.Parallel()
	s := sqliteSite(t)
	cmd, lines := startChild(s, "stuck")
	require.True(t, lines.Scan())
	e := s.engine()
	require.Equal(t, durable.StatusRunning, s.get(e, "run").Status)

	second := background(func() error { return s.run(e, func(ctx context.Context) error { return s.do(ctx, "stuck", nil) }) })
	require.ErrorIs(t, e.Rewind(s.ctx, "run", ""), durable.ErrRunning)
	require.Empty(t, s.ran())
	require.NoError(t, cmd.Process.Kill())
	require.Error(t, cmd.Wait())
	require.NoError(t, second())
	assert.Equal(t, []string{"stuck"}, s.ran())
}

func TestRunOfADeadProcessReadsAsInterrupted(t *testing.T) {
	t.Parallel()
	s := sqliteSite(t)
	cmd, lines := startChild(s, "stuck")
	require.True(t, lines.Scan())
	require.NoError(t, cmd.Process.Kill())
	require.Error(t, cmd.Wait())
	run := s.get(s.engine(), "run")
	assert.Equal(t, durable.StatusInterrupted, run.Status)
	assert.Equal(t, 1, run.Crashes)
}
