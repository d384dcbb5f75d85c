package trial

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

type trial struct {
	Spec
	open   Opener
	result Result
}

// Perform does one trial, and returns an error unless the system did all the work
// once and got it right. A process does one trial at a time.
func Perform(ctx context.Context, spec Spec, open Opener) (Result, error) {
	t := &trial{Spec: spec, open: open}
	perform, ok := map[Mode]func(context.Context) error{
		Direct: t.throughput, Queued: t.throughput, Reopen: t.reopen,
		Crash: t.crash, Resume: t.resume, Produce: t.produce, Work: t.work,
	}[spec.Mode]
	if !ok {
		return Result{}, fmt.Errorf("there is no mode %q", spec.Mode)
	}
	err := perform(ctx)
	return t.result, err
}

// opened calls fn with the system open.
func (t *trial) opened(ctx context.Context, fn func(System) error) error {
	s, err := t.open(ctx, t.Spec)
	if err != nil {
		return err
	}
	t.Existing = true
	return errors.Join(fn(s), s.Close())
}

// launched calls fn with the system ready to execute runs.
func (t *trial) launched(ctx context.Context, fn func(System) error) error {
	return t.opened(ctx, func(s System) error {
		if err := s.Launch(ctx); err != nil {
			return err
		}
		return fn(s)
	})
}

// create makes the database, with a few runs in it.
func (t *trial) create(ctx context.Context) error {
	return t.launched(ctx, func(s System) (err error) {
		if t.result.Settings, err = s.Settings(ctx); err != nil {
			return err
		}
		return t.warmUp(ctx, s, "first")
	})
}

// warmUp does a little of the trial's work with as much at once, so that the time
// includes neither preparing statements nor filling a pool of connections.
func (t *trial) warmUp(ctx context.Context, s System, prefix string) error {
	job := Job{Steps: 3 * t.Job.Width, Width: t.Job.Width}
	var callers errgroup.Group
	for i := range max(t.Callers, 1) {
		callers.Go(func() error { return job.check(s.Run(ctx, prefix+runID(i), job)) })
	}
	return callers.Wait()
}

func (t *trial) throughput(ctx context.Context) error {
	if err := t.create(ctx); err != nil {
		return err
	}
	before := t.size()
	err := t.launched(ctx, func(s System) error {
		if err := t.warmUp(ctx, s, "warm"); err != nil {
			return err
		}
		err := t.timed(t.Runs*t.Job.Steps, func() error {
			if t.Mode == Direct {
				return t.eachRun(func(i int) error { return t.Job.check(s.Run(ctx, runID(i), t.Job)) })
			}
			waitAll, err := t.startAll(ctx, s)
			if err != nil {
				return err
			}
			return waitAll()
		})
		if err != nil {
			return err
		}
		return t.checkRecorded(ctx, s, runID(t.Runs-1))
	})
	t.result.Bytes = t.size() - before
	return err
}

// reopen's result is the median time from opening to the run's return.
func (t *trial) reopen(ctx context.Context) error {
	if err := t.create(ctx); err != nil {
		return err
	}
	times := make([]float64, t.Runs)
	for i := range times {
		start := time.Now()
		err := t.launched(ctx, func(s System) error {
			if err := t.Job.check(s.Run(ctx, runID(i), t.Job)); err != nil {
				return err
			}
			times[i] = time.Since(start).Seconds()
			return t.checkRecorded(ctx, s, runID(i))
		})
		if err != nil {
			return err
		}
	}
	t.result.Seconds = Median(times)
	return nil
}

func (t *trial) crash(ctx context.Context) error {
	onStep = func(n int) {
		if n == t.KillAt {
			fmt.Println(Ready)
			_, _ = io.Copy(io.Discard, os.Stdin) // It ends only if the driver has died.
			os.Exit(1)
		}
	}
	return t.launched(ctx, func(s System) error {
		_, err := s.Run(ctx, runID(0), t.Job)
		return errors.Join(errors.New("the run ended before it was killed"), err)
	})
}

func (t *trial) resume(ctx context.Context) error {
	announce := sync.OnceFunc(func() { fmt.Println(Ready) })
	onStep = func(int) { announce() }
	return t.launched(ctx, func(s System) error {
		r, ok := s.(Resumer)
		if !ok {
			return errors.New("this system has no resume")
		}
		if err := t.Job.check(r.Resume(ctx, runID(0), t.Job)); err != nil {
			return err
		}
		return errors.Join(checkExecuted(executed.Load(), t.Job.Steps-t.KillAt), t.checkRecorded(ctx, s, runID(0)))
	})
}

func (t *trial) produce(ctx context.Context) error {
	return t.opened(ctx, func(s System) error {
		waitAll, err := t.startAll(ctx, s)
		if err != nil {
			return err
		}
		if err := awaitDriver(); err != nil {
			return err
		}
		if err := t.timed(0, waitAll); err != nil {
			return err
		}
		return t.checkRecorded(ctx, s, runID(t.Runs-1))
	})
}

func (t *trial) work(ctx context.Context) error {
	return t.opened(ctx, func(s System) error {
		if err := awaitDriver(); err != nil {
			return err
		}
		if err := s.Launch(ctx); err != nil {
			return err
		}
		_, err := io.Copy(io.Discard, os.Stdin)
		t.result.Executed = executed.Load()
		return err
	})
}

func awaitDriver() error {
	fmt.Println(Ready)
	_, err := bufio.NewReader(os.Stdin).ReadString('\n')
	return err
}

// timed measures fn, which must execute exactly that many steps in this process.
func (t *trial) timed(steps int, fn func() error) error {
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	t.result.Written = -written()
	earlier, start := executed.Load(), time.Now()
	if err := fn(); err != nil {
		return err
	}
	t.result.Seconds = time.Since(start).Seconds()
	t.result.Written += written()
	runtime.ReadMemStats(&after)
	t.result.Allocations = after.Mallocs - before.Mallocs
	return checkExecuted(executed.Load()-earlier, steps)
}

// written returns how many bytes the process has sent to the disk, or zero where that is not known.
func written() (bytes int64) {
	text, _ := os.ReadFile("/proc/self/io")
	_, rest, _ := strings.Cut(string(text), "\nwrite_bytes:")
	_, _ = fmt.Sscan(rest, &bytes)
	return bytes
}

// eachRun shares the runs out among the callers.
func (t *trial) eachRun(fn func(i int) error) error {
	var callers errgroup.Group
	for first := range t.Callers {
		callers.Go(func() error {
			for i := first; i < t.Runs; i += t.Callers {
				if err := fn(i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return callers.Wait()
}

// startAll starts the runs. waitAll waits for one at a time, so that a system whose
// waits poll is not slowed by many of them.
func (t *trial) startAll(ctx context.Context, s System) (waitAll func() error, err error) {
	starter, ok := s.(Starter)
	if !ok {
		return nil, errors.New("this system has no queue")
	}
	waits := make([]func() (int64, error), t.Runs)
	err = t.eachRun(func(i int) (err error) {
		waits[i], err = starter.Start(ctx, runID(i), t.Job)
		return err
	})
	return func() error {
		for _, wait := range waits {
			if err := t.Job.check(wait()); err != nil {
				return err
			}
		}
		return nil
	}, err
}

func (t *trial) checkRecorded(ctx context.Context, s System, id string) error {
	n, err := s.Recorded(ctx, id)
	if err == nil && n != t.Job.Steps {
		return fmt.Errorf("the database has %d checkpoints of %s, not %d", n, id, t.Job.Steps)
	}
	return err
}

func checkExecuted(got int64, want int) error {
	if got != int64(want) {
		return fmt.Errorf("%d steps were executed, not %d", got, want)
	}
	return nil
}

// size is that of a SQLite database, and zero for PostgreSQL.
func (t *trial) size() (bytes int64) {
	for _, suffix := range []string{"", "-wal"} {
		if info, err := os.Stat(t.Database + suffix); err == nil {
			bytes += info.Size()
		}
	}
	return bytes
}

func runID(i int) string { return "run-" + strconv.Itoa(i) }

// Median returns the median of values, of which there is at least one.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
