//go:build linux

package durable_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// These benchmarks measure processes of their own, for their peak memory. Run
// them with -benchtime 1x.

func init() {
	large := durable.NewTask("large", func(context.Context, int) (string, error) { return strings.Repeat("x", 1<<20), nil })
	// Each fails at its end, so that the next process replays it.
	for name, fn := range map[string]func(context.Context, int) error{
		"map": func(ctx context.Context, n int) error {
			return smallTask.MapSeq(ctx, numbers(n), nil, durable.Concurrency(64))
		},
		"foreach": func(ctx context.Context, n int) error {
			return durable.ForEachSeq(ctx, "l", numbers(n), func(ctx context.Context, i int) (small, error) { return smallTask.Call(ctx, i) },
				nil, durable.Concurrency(64))
		},
		"calls": func(ctx context.Context, n int) error {
			var group errgroup.Group
			for first := range 64 {
				group.Go(func() (err error) {
					for i := first; i < n && err == nil; i += 64 {
						_, err = smallTask.Call(ctx, i, durable.StepID(strconv.Itoa(i)))
					}
					return err
				})
			}
			return group.Wait()
		},
		"large": func(ctx context.Context, n int) error {
			return large.MapSeq(ctx, numbers(n), nil, durable.Concurrency(4))
		},
	} {
		children[name] = func(e *durable.Engine, n int) error {
			_, err := flow(func(ctx context.Context) error { return errors.Join(fn(ctx, n), errSoldOut) }).Run(context.Background(), e, none{})
			if err.Error() == errSoldOut.Error() {
				return nil
			}
			return err
		}
	}
	children["cached"] = func(e *durable.Engine, n int) error {
		return errOf(flow(func(ctx context.Context) error {
			return smallTask.MapSeq(ctx, numbers(n), nil, durable.Concurrency(64), durable.Cache("", 0))
		}).Run(context.Background(), e, none{}, durable.RunID(strconv.Itoa(os.Getpid()))))
	}
	children["sleepers"] = sleepers
	children["echo"] = func(e *durable.Engine, _ int) error { return e.Serve(context.Background(), echo) }
}

func childCommand(b *testing.B, name, path string, n int) *exec.Cmd {
	cmd := exec.CommandContext(b.Context(), os.Args[0], path, strconv.Itoa(n))
	cmd.Env, cmd.Stderr = append(os.Environ(), childVariable+"="+name), os.Stderr
	return cmd
}

func measureChild(b *testing.B, name, path string, n int) (took time.Duration, peakMB float64, out string) {
	cmd, start := childCommand(b, name, path, n), time.Now()
	stdout, err := cmd.Output()
	require.NoError(b, err)
	return time.Since(start), float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / 1e6, string(stdout)
}

func BenchmarkScale(b *testing.B) {
	for name, n := range map[string]int{"map": 1_000_000, "foreach": 1_000_000, "calls": 1_000_000, "large": 2000} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				tenth, _, _ := measureChild(b, name, scratch(b), n/10)
				path := scratch(b)
				whole, live, _ := measureChild(b, name, path, n)
				replay, resumed, _ := measureChild(b, name, path, n)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(whole.Seconds(), "live-s")
				b.ReportMetric(whole.Seconds()/tenth.Seconds()/10, "x-step-time-at-a-tenth")
				b.ReportMetric(live, "live-MB")
				b.ReportMetric(replay.Seconds(), "resume-s")
				b.ReportMetric(resumed, "resume-MB")
			}
		})
	}
}

// BenchmarkScaleOfCache compares a million hits with a million steps that fill the cache, and that use none.
func BenchmarkScaleOfCache(b *testing.B) {
	const n = 1_000_000
	for b.Loop() {
		path := scratch(b)
		plain, _, _ := measureChild(b, "map", scratch(b), n)
		misses, _, _ := measureChild(b, "cached", path, n)
		_, tenthMB, _ := measureChild(b, "cached", path, n/10)
		hits, hitsMB, _ := measureChild(b, "cached", path, n)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(plain.Seconds(), "uncached-s")
		b.ReportMetric(misses.Seconds(), "misses-s")
		b.ReportMetric(hits.Seconds(), "hits-s")
		b.ReportMetric(hitsMB, "hits-MB")
		b.ReportMetric(tenthMB, "hits-MB-at-a-tenth")
	}
}

// BenchmarkWear counts what rounds of a small step and a sleep send to the disk.
func BenchmarkWear(b *testing.B) {
	written := func() (bytes float64) {
		text, err := os.ReadFile("/proc/self/io")
		require.NoError(b, err)
		_, rest, _ := strings.Cut(string(text), "\nwrite_bytes:")
		require.NoError(b, errOf(fmt.Sscan(rest, &bytes)))
		return bytes
	}
	for nap, rounds := range map[time.Duration]int{time.Millisecond: 5000, 60 * time.Millisecond: 500} {
		b.Run(nap.String(), func(b *testing.B) {
			e := benchEngine(b, scratch(b), "FULL")
			w := flow(func(ctx context.Context) (err error) {
				for i := 0; i < rounds && err == nil; i++ {
					if _, err = smallTask.Call(ctx, i); err == nil {
						err = durable.Sleep(ctx, nap)
					}
				}
				return err
			})
			for b.Loop() {
				before := written()
				require.NoError(b, errOf(w.Run(b.Context(), e, none{}, durable.RestartIfDone())))
				b.ReportMetric(0, "ns/op")
				b.ReportMetric((written()-before)/float64(rounds), "bytes/round")
			}
		})
	}
}

// sleepers puts n runs to sleep, then prints its goroutines and its share of a core.
func sleepers(e *durable.Engine, n int) error {
	ctx, w := context.Background(), named("w", sleeps(24*time.Hour))
	err := durable.NewTask("start", func(ctx context.Context, i int) (none, error) {
		return none{}, errOf(w.Start(ctx, e, none{}, durable.RunID(strconv.Itoa(i))))
	}).MapSeq(ctx, numbers(n), nil, durable.Concurrency(64))
	if err := errors.Join(err, e.Drain(ctx, w)); err != nil {
		return err
	}
	go func() { _ = e.Serve(ctx, w) }()
	cpu := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	time.Sleep(time.Second)
	before := cpu()
	time.Sleep(10 * time.Second)
	fmt.Println(runtime.NumGoroutine(), (cpu()-before).Seconds()*10)
	return nil
}

func BenchmarkSleepingRuns(b *testing.B) {
	for b.Loop() {
		_, peak, out := measureChild(b, "sleepers", scratch(b), 100_000)
		var goroutines, percent float64
		require.NoError(b, errOf(fmt.Sscan(out, &goroutines, &percent)))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(peak, "peak-MB")
		b.ReportMetric(goroutines, "goroutines")
		b.ReportMetric(percent, "idle-%-of-a-core")
	}
}

// echo returns when its first step ran, and its first step after a signal.
var echo = durable.NewWorkflow("echo", func(ctx context.Context, _ none) (at [2]time.Time, err error) {
	if at[0], err = durable.Now(ctx, "started"); err == nil {
		_, err = ping.Wait(ctx)
	}
	if err == nil {
		at[1], err = durable.Now(ctx, "signalled")
	}
	return at, err
})

func BenchmarkLatency(b *testing.B) {
	for _, where := range []string{"one process", "across processes"} {
		b.Run(where, func(b *testing.B) {
			path := scratch(b)
			e, ctx := benchEngine(b, path, "FULL"), b.Context()
			if where == "one process" {
				served := background(func() error { return e.Serve(ctx, echo) })
				b.Cleanup(func() { _ = served() })
			} else {
				cmd := childCommand(b, "echo", path, 0)
				require.NoError(b, cmd.Start())
				b.Cleanup(func() { _ = cmd.Wait() })
			}
			var waits [2][]time.Duration
			for b.Loop() {
				for i := range 51 {
					time.Sleep(time.Duration(i) * time.Millisecond) // Meet the worker at every point of its polling.
					started := time.Now()
					h, err := echo.Start(ctx, e, none{})
					require.NoError(b, err)
					for run := (durable.Run{}); run.Status != durable.StatusWaiting; run, _ = e.Get(ctx, h.ID()) {
						time.Sleep(time.Duration(i+1) * time.Millisecond)
					}
					sent := time.Now()
					require.NoError(b, ping.Send(ctx, e, h.ID(), 1))
					at, err := h.Wait(ctx)
					require.NoError(b, err)
					waits[0], waits[1] = append(waits[0], at[0].Sub(started)), append(waits[1], at[1].Sub(sent))
				}
			}
			b.ReportMetric(0, "ns/op")
			for i, unit := range []string{"start-ms", "send-ms"} {
				slices.Sort(waits[i])
				b.ReportMetric(waits[i][len(waits[i])/2].Seconds()*1000, unit)
			}
		})
	}
}
