package cli

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// worker holds the flags that serve and schedule share.
type worker struct {
	cmd                    *cobra.Command
	concurrency            int
	grace                  time.Duration
	drain, quiet, progress bool
	ui                     dashboard
}

func (w *worker) flags(cmd *cobra.Command) {
	w.cmd = cmd
	cmd.Flags().IntVar(&w.concurrency, "concurrency", 0, "execute at most this `number` of runs at once (default the program's, or 128)")
	durationFlag(cmd, &w.grace, "grace", "on stopping, wait this `duration` for steps in flight (default the program's, or 5s)")
	cmd.Flags().BoolVar(&w.progress, "progress", false, "show the progress of loops")
	cmd.Flags().BoolVarP(&w.quiet, "quiet", "q", false, "log only warnings and errors")
	cmd.Flags().StringVar(&w.ui.addr, "ui", "", "serve the dashboard too, on this `host:port`")
	w.ui.flags(cmd)
}

func (p *program) serveCommand() *cobra.Command {
	var w worker
	cmd := p.command(spec{
		use: "serve", short: "Be a worker: execute runs as they become due, and fire schedules",
		long: "Any number of workers may share a database. Ctrl-C or SIGTERM gives the steps in flight\n" +
			"time to finish, and leaves the rest for the next worker. A run that fails is logged, and\n" +
			"does not change the exit code.",
		example: "serve\nserve --ui 127.0.0.1:8383\nserve --drain",
	}, func(ctx context.Context, _ []string) error {
		return p.serve(ctx, &w, p.Workflows, "Serving "+strings.Join(p.workflowNames(), ", "))
	})
	w.flags(cmd)
	cmd.Flags().BoolVar(&w.drain, "drain", false, "exit once nothing is due, as for a cron job")
	return cmd
}

func (p *program) serve(ctx context.Context, w *worker, opts []durable.ServeOption, doing string) error {
	opts = slices.Clone(opts)
	if w.cmd.Flags().Changed("concurrency") {
		opts = append(opts, durable.Concurrency(w.concurrency))
	}
	if w.cmd.Flags().Changed("grace") {
		opts = append(opts, durable.Grace(w.grace))
	}
	if w.ui.addr != "" {
		if err := w.ui.check(); err != nil {
			return err
		}
	}
	if err := vet(opts); err != nil {
		return err
	}

	var completed, failed atomic.Int64
	log := p.logger(w.quiet)
	count := durable.Observe(func(ev durable.Event) {
		switch ev.Kind {
		case durable.RunCompleted:
			completed.Add(1)
			log.Info("durable: a run completed", "run", ev.RunID, "workflow", ev.Workflow)
		case durable.RunFailed:
			failed.Add(1)
		}
	})
	err := p.launch(ctx, mayCreate, durable.Options(p.reporting(w.quiet, w.progress), count), func(e *durable.Engine) error {
		if !w.quiet && !w.drain {
			p.notef("%s on %s. Ctrl-C stops.", strings.TrimSpace(doing), p.address())
		}
		return p.work(ctx, e, w, opts)
	})
	switch {
	case err != nil && (ctx.Err() == nil || !errors.Is(err, ctx.Err())):
		return err
	case ctx.Err() != nil:
		if !w.quiet {
			p.notef("Stopped. Unfinished runs are kept. To go on:\n  %s", p.sameCommand())
		}
		if err != nil && w.drain {
			return exit{interruptCode(ctx), errReported}
		}
		return nil
	case w.quiet && !p.json:
		return nil
	default:
		return p.result(map[string]int64{"completed": completed.Load(), "failed": failed.Load()},
			"Nothing more is due: %d completed, %d failed.", completed.Load(), failed.Load())
	}
}

// vet finds a fault in a worker's options before a database is created for it. A
// worker checks them first, and then has nothing to do on a context that has ended.
func vet(opts []durable.ServeOption) error {
	e, err := durable.Open(":memory:", durable.Logger(nil), durable.MaxPayload(512<<20))
	if err != nil {
		return err
	}
	defer e.Close()
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	if err := e.Serve(ended, opts...); errors.Is(err, durable.ErrInvalid) {
		return err
	}
	return nil
}

// work runs the worker, and beside it the dashboard if that is wanted.
func (p *program) work(ctx context.Context, e *durable.Engine, w *worker, opts []durable.ServeOption) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	if w.ui.addr != "" {
		listener, err := p.listen(ctx, &w.ui)
		if err != nil {
			return err
		}
		group.Go(func() error { return p.serveDashboard(ctx, e, &w.ui, listener) })
	}
	group.Go(func() error {
		defer stop()
		if w.drain {
			return e.Drain(ctx, opts...)
		}
		return e.Serve(ctx, opts...)
	})
	return group.Wait()
}
