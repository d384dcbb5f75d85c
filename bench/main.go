// Bench measures this library beside DBOS Go, go-workflows and a bare INSERT, and
// prints the results as Markdown. In this folder:
//
//	go run .                  everything on SQLite
//	go run . -postgres        beside DBOS on one PostgreSQL server
//	go run . -slow 10ms       on a disk whose every sync takes that much longer
//	go run . -quick -rounds 1 a first look
//	go run . -workloads wide -systems durable -cpuprofile profiles
//
// Each system is a program of its own, in the folder systems, and each measurement is
// a new process on a new database. The systems take turns within a round, so that a
// slow spell of the machine falls on them all. A trial fails unless every run has the
// right result, every step was executed once, and the checkpoints are in the database.
//
// The exit code is 1 if a trial of this library fails. A peer's failure is reported
// with the results, and a missed target is a result too.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable/internal/testkit/pgtest"
)

type config struct {
	postgres           bool
	workloads, systems string
	rounds             int
	// shrink divides the workloads' sizes.
	shrink        int
	dir, profiles string
	// slow is what is added to each sync.
	slow time.Duration
}

func main() {
	c := config{shrink: 1}
	flag.BoolVar(&c.postgres, "postgres", false, "use PostgreSQL: a throwaway server, or the one that "+pgtest.Env+" names")
	flag.StringVar(&c.workloads, "workloads", "", "`names` with commas between, of "+
		choices(plan(false, 1))+"; with -postgres, of "+choices(plan(true, 1))+" (default all)")
	flag.StringVar(&c.systems, "systems", "", "`names` with commas between, of "+choices(sqliteSystems)+" (default all)")
	flag.IntVar(&c.rounds, "rounds", 3, "how many times to measure each figure")
	flag.StringVar(&c.dir, "dir", os.TempDir(), "the `folder` for SQLite files, which should be on the disk to be measured")
	flag.StringVar(&c.profiles, "cpuprofile", "", "a `folder` for the last round's CPU profiles, named WORKLOAD-SYSTEM.prof")
	flag.DurationVar(&c.slow, "slow", 0, "add this `time` to each sync of every system, with strace, and measure "+choices(slowPlan(1)))
	quick := flag.Bool("quick", false, "make each workload a tenth of its size")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "bench: %q is not a flag; choose workloads with -workloads\n", flag.Arg(0))
		os.Exit(2)
	}
	if *quick {
		c.shrink = 10
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	r, err := run(ctx, c, os.Stderr)
	if err == nil {
		r.print(os.Stdout)
		err = errors.Join(r.failures...)
		for _, failure := range r.peerFailures {
			fmt.Fprintln(os.Stderr, "bench: a peer failed:", failure)
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// run measures what c chooses. Trials that fail are in the report, not the error.
func run(ctx context.Context, c config, progress io.Writer) (_ *report, err error) {
	r, err := newReport(c)
	if err != nil {
		return nil, err
	}
	l := &lab{ctx: ctx, profiles: c.profiles, wrecks: map[string]string{}, settings: r.settings, slow: c.slow}
	if _, err := exec.LookPath("strace"); c.slow > 0 && err != nil {
		return nil, fmt.Errorf("-slow needs Linux and strace: %w", err)
	}
	if l.dir, err = newFolder(c.dir); err != nil {
		return nil, fmt.Errorf("-dir: %w", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(l.dir)) }()
	if c.profiles != "" {
		if err := os.MkdirAll(c.profiles, 0o750); err != nil {
			return nil, fmt.Errorf("-cpuprofile: %w", err)
		}
	}
	if c.postgres {
		if l.server, err = pgtest.Launch("max_connections=400"); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, l.server.Close()) }()
	}
	built := map[string]bool{}
	for _, s := range r.systems {
		if !built[s.program] {
			fmt.Fprintln(progress, "building", s.program)
			if err := l.build(executable(l.dir, s.program), "./systems/"+s.program); err != nil {
				return nil, err
			}
			built[s.program] = true
		}
	}
	r.machine = describeMachine(l)
	return r, measureAll(l, r, progress)
}

func measureAll(l *lab, r *report, progress io.Writer) error {
	for round := range r.rounds {
		for _, w := range r.workloads {
			if w.once && round > 0 {
				continue
			}
			fmt.Fprintf(progress, "round %d of %d: %s\n", round+1, r.rounds, w.name)
			for i := range r.systems {
				// Each round starts with another system.
				s := r.systems[(i+round)%len(r.systems)]
				if !w.takes(s) || r.cell(w, s.name).failed {
					continue
				}
				figures, err := w.measure(l, w.sized(s), s)
				if err := errors.Join(l.tidy(), l.ctx.Err()); err != nil {
					return err
				}
				r.add(w, s, figures, err)
			}
		}
	}
	return nil
}

func (w workload) String() string { return w.name }
func (s system) String() string   { return s.name }

func choices[T fmt.Stringer](all []T) string {
	names := make([]string, len(all))
	for i, one := range all {
		names[i] = one.String()
	}
	return strings.Join(names, ", ")
}

// choose returns those of all that a list with commas names, or all for an empty list.
func choose[T fmt.Stringer](all []T, list string) ([]T, error) {
	if list == "" {
		return all, nil
	}
	names := strings.Split(strings.ReplaceAll(list, " ", ""), ",")
	for _, name := range names {
		if !slices.ContainsFunc(all, func(one T) bool { return one.String() == name }) {
			return nil, fmt.Errorf("%q is not one of %s", name, choices(all))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(one T) bool { return !slices.Contains(names, one.String()) }), nil
}
