// Trial sends the mails of a two-week free trial, and stops when the user subscribes.
// The worker may be killed and started again at any time: a wait goes on where it was.
//
//	go run ./examples/trial serve
//
// In another terminal, with days of two seconds:
//
//	go run ./examples/trial -day 2s signup ada@example.com
//	go run ./examples/trial subscribe ada@example.com
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/durable/durable"
)

type signup struct {
	Email string
	Day   time.Duration
}

var subscribed = durable.NewSignal[struct{}]("subscribed")

// deliver stands for a mail service, which sends one mail for each key.
var deliver = func(_, to, subject string) error {
	fmt.Printf("mail to %q: %s\n", to, subject)
	return nil
}

func mail(ctx context.Context, to, subject string) error {
	return durable.Do(ctx, "mail", func(ctx context.Context) error {
		return deliver(durable.Info(ctx).IdempotencyKey, to, subject)
	}, durable.StepID(subject))
}

// trial reports whether the user subscribed.
var trial = durable.NewWorkflow("trial", func(ctx context.Context, s signup) (bool, error) {
	if err := mail(ctx, s.Email, "Welcome"); err != nil {
		return false, err
	}
	if err := durable.Sleep(ctx, 3*s.Day); err != nil {
		return false, err
	}
	if err := mail(ctx, s.Email, "Tips for your first week"); err != nil {
		return false, err
	}

	// A signal that came during the sleep has been kept.
	_, err := subscribed.Wait(ctx, durable.Timeout(8*s.Day))
	if errors.Is(err, durable.ErrTimeout) {
		if err := mail(ctx, s.Email, "Three days left"); err != nil {
			return false, err
		}
		_, err = subscribed.Wait(ctx, durable.Timeout(3*s.Day))
	}
	switch {
	case errors.Is(err, durable.ErrTimeout):
		return false, mail(ctx, s.Email, "Your trial has ended")
	case err != nil:
		return false, err
	}
	return true, mail(ctx, s.Email, "Thank you for subscribing")
}, durable.ID("{Email}"), durable.OnInputChange(durable.Reuse)) // one trial for each address

func main() {
	log.SetFlags(0)
	day := flag.Duration("day", 24*time.Hour, "the length of a day in a new trial")
	flag.Parse()
	if *day <= 0 || *day > 24*time.Hour {
		log.Fatal("-day must be above zero and at most 24h")
	}
	if err := run(flag.Args(), *day); err != nil {
		log.Fatal(err)
	}
}

func run(args []string, day time.Duration) error {
	engine, err := durable.Open("trial.db")
	if err != nil {
		return err
	}
	defer engine.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	switch {
	case len(args) == 1 && args[0] == "serve":
		fmt.Println("serving; stop with Ctrl-C")
		return engine.Serve(ctx, trial)
	case len(args) == 2 && args[0] == "signup":
		_, err := trial.Start(ctx, engine, signup{Email: args[1], Day: day})
		return err
	case len(args) == 2 && args[0] == "subscribe":
		return subscribed.Send(ctx, engine, args[1], struct{}{})
	default:
		return errors.New("usage: trial serve | [-day DURATION] signup EMAIL | subscribe EMAIL")
	}
}
