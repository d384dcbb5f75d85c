// Shop is the program that the tests drive. Files in its working folder steer it:
// "broken" makes page 3 fail, and "hold" keeps page 3 from returning.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/cli"
)

type site struct {
	Name  string `json:"name"`
	Pages int    `json:"pages"`
	// Stubborn makes a held page ignore its context.
	Stubborn bool `json:"stubborn"`
	// Lenient makes the run complete though pages fail.
	Lenient bool `json:"lenient"`
}

func exists(name string) bool {
	_, err := os.Stat(name)
	return err == nil
}

// note records a side effect.
func note(what any) error {
	f, err := os.OpenFile("effects", os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(f, what)
	return errors.Join(err, f.Close())
}

var crawl = durable.NewWorkflow("crawl", func(ctx context.Context, s site) (int, error) {
	fetch := durable.NewTask("fetch", func(ctx context.Context, page int) (int, error) {
		if page == 3 && exists("hold") {
			durable.Log(ctx).Info("holding")
			for exists("hold") && (s.Stubborn || ctx.Err() == nil) {
				time.Sleep(5 * time.Millisecond)
			}
			if ctx.Err() != nil {
				return 0, ctx.Err()
			}
		}
		if page == 3 && exists("broken") {
			durable.Log(ctx).Info("asking the server", "page", page)
			return 0, errors.New("503 Service Unavailable")
		}
		return page, note(page)
	}, durable.Retries(1), durable.Backoff(backoff.Constant(time.Millisecond)))

	var pages []int
	for page := range s.Pages {
		pages = append(pages, page+1)
	}
	opts := []durable.LoopOption{durable.KeyBy(func(page int) string { return fmt.Sprint("page-", page) })}
	if s.Lenient {
		opts = append(opts, durable.KeepGoing())
	}
	got, err := fetch.Map(ctx, pages, opts...)
	if s.Lenient {
		err = nil
	}
	sum := 0
	for _, n := range got {
		sum += n
	}
	return sum, err
}, durable.ID("crawl-{Name}"))

var parent = durable.NewWorkflow("parent", func(ctx context.Context, s site) (int, error) { return crawl.Call(ctx, s) })

var mail = durable.NewQueue("mail", durable.Concurrency(2), durable.Rate(100, time.Second))

var echo = durable.NewWorkflow("echo", func(_ context.Context, in any) (any, error) { return in, nil }, durable.OnQueue(mail))

var paid = durable.NewSignal[int]("paid")

var order = durable.NewWorkflow("order", func(ctx context.Context, _ struct{}) (string, error) {
	cents, err := paid.Wait(ctx)
	if err != nil {
		return "", err
	}
	approved, err := durable.Approve(ctx, "ship", "Ship it?")
	return fmt.Sprint(cents, " ", approved), err
})

var either = durable.NewWorkflow("either", func(ctx context.Context, _ struct{}) (string, error) {
	return durable.WaitAny(ctx, []durable.SignalCase{paid.Into(nil), durable.NewSignal[int]("lapsed").Into(nil)})
})

var charge = durable.NewWorkflow("charge", func(ctx context.Context, _ struct{}) (string, error) {
	return durable.Step(ctx, "card", func(context.Context) (string, error) {
		if exists("broken") {
			panic("the line went dead")
		}
		return "charged", note("card")
	}, durable.AtMostOnce())
})

var fallback = durable.NewWorkflow("fallback", func(ctx context.Context, _ struct{}) (string, error) {
	first, err := durable.Step(ctx, "first", func(context.Context) (string, error) {
		if exists("broken") {
			return "", durable.Permanent(errors.New("down"))
		}
		return "first", nil
	})
	if err == nil {
		return first, nil
	}
	return durable.Step(ctx, "second", func(context.Context) (string, error) { return "second", nil })
})

var buggy = durable.NewWorkflow("buggy", func(context.Context, struct{}) (string, error) {
	if exists("broken") {
		panic("a bug")
	}
	return "fixed", nil
})

// trip books two things and fails. While "short" exists, it gives up after the first.
var trip = durable.NewWorkflow("trip", func(ctx context.Context, _ struct{}) (string, error) {
	book := durable.NewTask("book", func(_ context.Context, what string) (bool, error) { return true, note(what) })
	unbook := durable.NewTask("unbook", func(_ context.Context, what string) (bool, error) { return true, note("-" + what) })
	for _, what := range []string{"flight", "hotel"} {
		if _, err := book.Call(ctx, what); err != nil {
			return "", err
		}
		if durable.Compensate(ctx, unbook, what, durable.StepID(what)); exists("short") {
			return "", errors.New("the plan is unreadable")
		}
	}
	_, err := paid.Wait(ctx)
	return "", err
})

// census reports on a loop whose failures it tolerates.
var census = durable.NewWorkflow("census", func(ctx context.Context, _ struct{}) (int, error) {
	counts, _ := durable.NewTask("count", func(_ context.Context, n int) (int, error) {
		if n == 2 && exists("broken") {
			return 0, durable.Permanent(errors.New("down"))
		}
		return n, nil
	}).Map(ctx, []int{1, 2}, durable.KeepGoing())
	return durable.Step(ctx, "report", func(context.Context) (int, error) { return counts[0] + counts[1], nil })
})

// hostile puts its input wherever text is stored.
var hostile = durable.NewWorkflow("hostile", func(ctx context.Context, text string) (string, error) {
	if _, err := durable.Step(ctx, "keep", func(context.Context) (string, error) { return text, nil }, durable.StepID(text)); err != nil {
		return "", err
	}
	_ = durable.Do(ctx, "fail", func(ctx context.Context) error {
		durable.Log(ctx).Info(text, text, text)
		return durable.Permanent(errors.New(text))
	})
	_, _ = durable.Ask(ctx, "ask", text, []string{text, "no"})
	return "", fmt.Errorf("%s: %w", text, durable.ErrNotFound)
})

func main() {
	cli.Main(crawl, parent, echo, order, either, charge, fallback, buggy, trip, census, hostile, mail, echo.Schedule("@yearly", "new year"))
}
