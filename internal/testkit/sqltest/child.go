package sqltest

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/store"
)

// Opener opens the store at an address: a path or a URL.
type Opener func(address string) (Store, error)

const childEnv = "DURABLE_SQLTEST_ADDRESS"

// ServeIfChild is the first call of TestMain. In a process that [Spawn] started,
// it answers each line of standard input with a line, and never returns.
func ServeIfChild(open Opener) {
	address, ok := os.LookupEnv(childEnv)
	if !ok {
		return
	}
	w := worker{input: bufio.NewScanner(os.Stdin), open: func() (Store, error) { return open(address) }}
	for w.input.Scan() {
		command, id, _ := strings.Cut(w.input.Text(), " ")
		if err := w.do(context.Background(), command, id); err != nil {
			fmt.Println(strings.ReplaceAll(err.Error(), "\n", " "))
		} else {
			fmt.Println("ok")
		}
	}
	os.Exit(0)
}

type worker struct {
	input *bufio.Scanner
	open  func() (Store, error)
	s     Store
	claim store.Claim
	seq   int
}

func (w *worker) do(ctx context.Context, command, id string) (err error) {
	switch command {
	case "open":
		w.s, err = w.open()
	case "close":
		err = w.s.Close()
	case "own":
		var run store.Run
		run, _, err = w.s.Create(ctx, Running(id))
		w.claim = run.Claim()
	case "hold":
		err = w.s.(store.Leaser).Hold(ctx, store.HoldRequest{Claim: w.claim})
	case "step":
		w.seq++
		err = w.s.Commit(ctx, Step(w.claim, w.seq))
	case "steps": // until killed, with a line for each
		for err == nil {
			if err = w.do(ctx, "step", ""); err == nil {
				fmt.Println(w.seq)
			}
		}
	case "transact": // runs a statement, and commits it after the next line
		w.seq++
		err = w.s.Transact(ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
			_, err := tx.Exec(id)
			fmt.Println("ok")
			w.input.Scan()
			return Step(w.claim, w.seq), err
		}})
	case "runs":
		var group errgroup.Group
		for i := range 100 {
			group.Go(func() error { return SmallRun(ctx, w.s, fmt.Sprint(id, i)) })
		}
		err = group.Wait()
	case "prune": // with a line for each batch
		err = w.prune(ctx)
	default:
		err = errors.New("unknown command " + command)
	}
	return err
}

func (w *worker) prune(ctx context.Context) error {
	for {
		runs, err := w.s.Runs(ctx, store.RunsRequest{Limit: 3})
		if err != nil || len(runs) == 0 {
			return err
		}
		var req store.DeleteRequest
		for _, run := range runs {
			req.Runs = append(req.Runs, run.Claim())
		}
		if _, err := w.s.Delete(ctx, req); err != nil {
			return err
		}
		fmt.Println("pruned")
	}
}

// Child is another process that uses a store.
type Child struct {
	t      testing.TB
	cmd    *exec.Cmd
	input  io.Writer
	output *bufio.Scanner
}

// Spawn starts the test's program as a child, which is killed at the clean-up.
// adjust may change how.
func Spawn(t testing.TB, address string, adjust ...func(*exec.Cmd)) *Child {
	t.Helper()
	program, err := os.Executable()
	require.NoError(t, err)
	c := &Child{t: t, cmd: exec.Command(program)}
	c.cmd.Env, c.cmd.Stderr = append(os.Environ(), childEnv+"="+address), os.Stderr
	for _, change := range adjust {
		change(c.cmd)
	}
	c.input, err = c.cmd.StdinPipe()
	require.NoError(t, err)
	output, err := c.cmd.StdoutPipe()
	require.NoError(t, err)
	c.output = bufio.NewScanner(output)
	require.NoError(t, c.cmd.Start())
	t.Cleanup(func() { c.Kill() })
	return c
}

// Tell sends a command without waiting for its answer.
func (c *Child) Tell(command string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.input, command)
	require.NoError(c.t, err)
}

// Hear returns the child's next line.
func (c *Child) Hear() string {
	c.t.Helper()
	require.True(c.t, c.output.Scan(), "the child has exited")
	return c.output.Text()
}

// Ask returns the answer to a command.
func (c *Child) Ask(command string) string {
	c.t.Helper()
	c.Tell(command)
	return c.Hear()
}

// Do has the child carry out commands, all of which must succeed.
func (c *Child) Do(commands ...string) *Child {
	c.t.Helper()
	for _, command := range commands {
		require.Equal(c.t, "ok", c.Ask(command), command)
	}
	return c
}

// Kill ends the child without warning, and returns the lines not yet heard.
func (c *Child) Kill() (lines []string) {
	_ = c.cmd.Process.Kill()
	for c.output.Scan() {
		lines = append(lines, c.output.Text())
	}
	_ = c.cmd.Wait()
	return lines
}
