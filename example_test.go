package durable_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"log/slog"
	"maps"
	"os"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
)

// newEngine returns an engine for an example. A program would open a file.
func newEngine(opts ...durable.Option) *durable.Engine {
	engine, err := durable.Open(":memory:", durable.Logger(nil), durable.Options(opts...))
	if err != nil {
		log.Fatal(err)
	}
	return engine
}

// inRun calls fn as a workflow's function, and prints the run's error.
func inRun(fn func(context.Context) error, opts ...durable.Option) {
	engine := newEngine(opts...)
	defer engine.Close()
	if _, err := flow(fn).Run(context.Background(), engine, none{}); err != nil {
		fmt.Println(err)
	}
}

// A run that is stopped goes on where it was.
func Example() {
	engine := newEngine()
	defer engine.Close()
	ctx, pressCtrlC := context.WithCancel(context.Background())

	type Site struct {
		Name string
		URLs []string
	}
	fetch := durable.NewTask("fetch", func(_ context.Context, url string) (int, error) {
		if fmt.Println("fetching", url); url == "/b" {
			pressCtrlC()
		}
		return len(url), nil
	})
	crawl := durable.NewWorkflow("crawl", func(ctx context.Context, s Site) (int, error) {
		for _, url := range s.URLs {
			if _, err := fetch.Call(ctx, url, durable.StepID(url)); err != nil {
				return 0, err
			}
		}
		return len(s.URLs), nil
	}, durable.ID("crawl-{Name}"))

	site := Site{"blog", []string{"/a", "/b", "/c"}}
	_, err := crawl.Run(ctx, engine, site)
	fmt.Println(err)
	fmt.Println(crawl.Run(context.Background(), engine, site))
	// Output:
	// fetching /a
	// fetching /b
	// durable: run "crawl-blog" was interrupted and can be resumed: context canceled
	// fetching /c
	// 3 <nil>
}

func ExampleRetries() {
	inRun(func(ctx context.Context) error {
		return durable.Do(ctx, "connect", func(ctx context.Context) error {
			attempt := durable.Info(ctx).Attempt
			if fmt.Println("attempt", attempt); attempt < 3 {
				return errors.New("try later")
			}
			return durable.Permanent(errors.New("wrong password"))
		}, durable.Retries(10), durable.Backoff(backoff.Constant(time.Millisecond)), durable.Timeout(time.Minute))
	})
	// Output:
	// attempt 1
	// attempt 2
	// attempt 3
	// durable: run "run": step "connect" failed after 3 attempts: wrong password
}

func ExampleStepError() {
	inRun(func(ctx context.Context) error {
		_, err := durable.Step(ctx, "read", func(context.Context) ([]byte, error) { return os.ReadFile("missing.txt") }, durable.Retries(0))
		step, _ := errors.AsType[*durable.StepError](err)
		path, _ := errors.AsType[*fs.PathError](err)
		fmt.Println(step.Step, path.Path, errors.Is(err, fs.ErrNotExist))
		return nil
	})
	// Output: read missing.txt true
}

func ExampleOnInputChange() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	shout := durable.NewWorkflow("shout", func(_ context.Context, s string) (string, error) { return strings.ToUpper(s), nil }, durable.ID("only"))

	fmt.Println(shout.Run(ctx, engine, "first"))
	_, err := shout.Run(ctx, engine, "second")
	fmt.Println(errors.Is(err, durable.ErrInputChanged))
	fmt.Println(shout.Run(ctx, engine, "second", durable.OnInputChange(durable.Reuse)))
	fmt.Println(shout.Run(ctx, engine, "second", durable.OnInputChange(durable.Reset)))
	// Output:
	// FIRST <nil>
	// true
	// FIRST <nil>
	// SECOND <nil>
}

// Now and UUID are the same on every replay, and new after a restart.
func ExampleRestartIfDone() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	nightly := durable.NewWorkflow("nightly", func(ctx context.Context, _ struct{}) (string, error) {
		now, err := durable.Now(ctx, "started")
		if err != nil {
			return "", err
		}
		id, err := durable.UUID(ctx, "batch")
		return fmt.Sprint(now, id), err
	})

	first, _ := nightly.Run(ctx, engine, struct{}{})
	again, _ := nightly.Run(ctx, engine, struct{}{})
	afresh, _ := nightly.Run(ctx, engine, struct{}{}, durable.RestartIfDone())
	fmt.Println(again == first, afresh == first)
	// Output: true false
}

func ExampleScope() {
	inRun(func(ctx context.Context) error {
		results := make(chan error)
		for _, region := range []string{"east", "west"} {
			go func() {
				results <- durable.Do(durable.Scope(ctx, region), "deploy", func(ctx context.Context) error {
					fmt.Println(durable.Info(ctx).Step)
					return nil
				})
			}()
		}
		return errors.Join(<-results, <-results)
	})
	// Unordered output:
	// east/deploy
	// west/deploy
}

func ExampleTask_Map() {
	invert := durable.NewTask("invert", func(_ context.Context, n int) (float64, error) {
		if n == 0 {
			return 0, durable.Permanent(errors.New("division by zero"))
		}
		return 1 / float64(n), nil
	})
	inRun(func(ctx context.Context) error {
		results, err := invert.Map(ctx, []int{1, 0, 4}, durable.Concurrency(2), durable.KeepGoing())
		fmt.Println(results)
		return err
	})
	// Output:
	// [1 0 0.25]
	// durable: 1 of 3 in "invert" failed; "0": step "invert": division by zero
}

func ExampleTask_MapSeq() {
	count := durable.NewTask("count", func(_ context.Context, text string) (int, error) { return len(strings.Fields(text)), nil })
	files := maps.All(map[string]string{"a.txt": "one two", "b.txt": "three"})
	inRun(func(ctx context.Context) error {
		return count.MapSeq(ctx, files, func(name string, words int) error {
			fmt.Println(name, words)
			return nil
		})
	})
	// Unordered output:
	// a.txt 2
	// b.txt 1
}

func ExampleForEach() {
	type User struct{ ID, Email string }
	say := func(ctx context.Context) error { fmt.Println(durable.Info(ctx).Step); return nil }
	inRun(func(ctx context.Context) error {
		_, err := durable.ForEach(ctx, "users", []User{{"7", "a@example.com"}, {"9", "b@example.com"}}, func(ctx context.Context, u User) (bool, error) {
			if err := durable.Do(ctx, "create", say); err != nil {
				return false, err
			}
			return true, durable.Do(ctx, "welcome", say)
		}, durable.KeyBy(func(u User) string { return u.ID }))
		return err
	})
	// Output:
	// users/7/create
	// users/7/welcome
	// users/9/create
	// users/9/welcome
}

func ExampleParallel() {
	inRun(func(ctx context.Context) error {
		var price int
		var title string
		err := durable.Parallel(ctx, "product", []durable.Branch{
			durable.NewBranch("price", &price, func(ctx context.Context) (int, error) {
				return durable.Step(ctx, "look up", func(context.Context) (int, error) { return 12, nil })
			}),
			durable.NewBranch("title", &title, func(ctx context.Context) (string, error) {
				return durable.Step(ctx, "look up", func(context.Context) (string, error) { return "Kettle", nil })
			}),
		})
		fmt.Println(title, price)
		return err
	})
	// Output: Kettle 12
}

func ExampleRace() {
	inRun(func(ctx context.Context) error {
		var quote int
		after := func(d time.Duration, price int) func(context.Context) (int, error) {
			return func(ctx context.Context) (int, error) { return price, durable.Sleep(ctx, d) }
		}
		winner, err := durable.Race(ctx, "quotes", []durable.Branch{
			durable.NewBranch("slow", &quote, after(time.Hour, 10)),
			durable.NewBranch("quick", &quote, after(time.Millisecond, 12)),
		})
		fmt.Println(winner, quote)
		return err
	})
	// Output: quick 12
}

func ExampleCompensate() {
	book := durable.NewTask("book", func(_ context.Context, what string) (bool, error) {
		if what == "car" {
			return false, durable.Permanent(errors.New("no cars left"))
		}
		fmt.Println("booked the", what)
		return true, nil
	})
	cancel := durable.NewTask("cancel", func(_ context.Context, what string) (bool, error) {
		fmt.Println("cancelled the", what)
		return true, nil
	})
	inRun(func(ctx context.Context) error {
		for _, what := range []string{"flight", "hotel", "car"} {
			if _, err := book.Call(ctx, what, durable.StepID(what)); err != nil {
				return err
			}
			durable.Compensate(ctx, cancel, what)
		}
		return nil
	})
	// Output:
	// booked the flight
	// booked the hotel
	// cancelled the hotel
	// cancelled the flight
	// durable: run "run": step "book/car" failed: no cars left
}

func ExampleTxStep() {
	ctx, engine := context.Background(), newEngine()
	defer engine.Close()
	db, err := engine.DB()
	if err == nil {
		_, err = db.ExecContext(ctx, "CREATE TABLE payments (cents INTEGER)")
	}
	if err != nil {
		log.Fatal(err)
	}
	pay := durable.NewWorkflow("pay", func(ctx context.Context, cents int) (bool, error) {
		return durable.TxStep(ctx, "insert", func(ctx context.Context, tx *sql.Tx) (bool, error) {
			_, err := tx.ExecContext(ctx, "INSERT INTO payments VALUES (?)", cents)
			if durable.Info(ctx).Attempt == 1 {
				return false, durable.RetryAfter(errors.New("this attempt is rolled back"), 0)
			}
			return true, err
		})
	})

	fmt.Println(pay.Run(ctx, engine, 500))
	var total int
	fmt.Println(db.QueryRowContext(ctx, "SELECT sum(cents) FROM payments").Scan(&total), total)
	// Output:
	// true <nil>
	// <nil> 500
}

func ExampleAtMostOnce() {
	engine := newEngine()
	defer engine.Close()
	ctx, cutOff := context.WithCancel(context.Background())
	post := durable.NewWorkflow("post", func(ctx context.Context, id string) (string, error) {
		return durable.Step(ctx, "letter", func(ctx context.Context) (string, error) {
			fmt.Println("posting")
			cutOff()
			return "", ctx.Err()
		}, durable.AtMostOnce())
	}, durable.ID("{}"))
	_, _ = post.Run(ctx, engine, "order-7")

	ctx = context.Background()
	_, err := post.Run(ctx, engine, "order-7")
	fmt.Println(errors.Is(err, durable.ErrUnknownOutcome))
	fmt.Println(engine.Retry(ctx, "order-7", durable.AssumeDone("letter", []byte(`"receipt 12"`))))
	fmt.Println(post.Run(ctx, engine, "order-7"))
	// Output:
	// posting
	// true
	// <nil>
	// receipt 12 <nil>
}

func ExampleObserve() {
	inRun(func(ctx context.Context) error {
		return durable.Do(ctx, "greet", func(context.Context) error { return nil })
	}, durable.Observe(func(ev durable.Event) { fmt.Printf("%s %q\n", ev.Kind, ev.Step) }))
	// Output:
	// run_started ""
	// step_started "greet"
	// step_completed "greet"
	// run_completed ""
}

func ExampleTrace() {
	inRun(func(ctx context.Context) error {
		return durable.Do(ctx, "greet", func(context.Context) error { return nil })
	}, durable.Trace(func(ctx context.Context, start durable.Event) (context.Context, func(durable.Event)) {
		return ctx, func(end durable.Event) { fmt.Println(start.Kind, "to", end.Kind) }
	}))
	// Output:
	// step_started to step_completed
	// run_started to run_completed
}

func ExampleLog() {
	logger := slog.New(slog.NewTextHandler(os.Stdout, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}}))
	inRun(func(ctx context.Context) error {
		return durable.Do(ctx, "import", func(ctx context.Context) error {
			durable.Log(ctx).Info("read", "rows", 3)
			return nil
		})
	}, durable.Logger(logger))
	// Output: level=INFO msg=read run=run step=import attempt=1 rows=3
}
