// Trip is a saga: it books a flight, a hotel and a car, and then takes the payment. If
// that fails, it cancels the bookings, newest first. Kill it at any moment and run it
// again: it goes on booking, or goes on cancelling.
//
//	go run ./examples/trip lisbon
//	go run ./examples/trip -declined oslo
//	ls bookings
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"

	"github.com/durable/durable"
)

type trip struct {
	Name     string
	Declined bool
}

type booking struct {
	Kind, Reference string
}

var errDeclined = errors.New("the card was declined")

var (
	book   = durable.NewTask("book", agencyBook)
	cancel = durable.NewTask("cancel", agencyCancel, durable.Retries(10))
)

var bookTrip = durable.NewWorkflow("trip", func(ctx context.Context, t trip) (string, error) {
	// The reference is chosen before anything is booked, and is the same after a crash.
	// So the agency can tell a repeat, and can cancel a booking whose answer was lost.
	id, err := durable.UUID(ctx, "reference")
	if err != nil {
		return "", err
	}
	for _, kind := range []string{"flight", "hotel", "car"} {
		b := booking{Kind: kind, Reference: id.String()}
		durable.Compensate(ctx, cancel, b, durable.StepID(kind))
		if _, err := book.Call(ctx, b, durable.StepID(kind)); err != nil {
			return "", err
		}
	}
	err = durable.Do(ctx, "pay", func(context.Context) error {
		if t.Declined {
			return durable.Permanent(errDeclined) // trying again would not help
		}
		return nil
	})
	return id.String(), err
}, durable.ID("trip-{Name}"))

func main() {
	log.SetFlags(0)
	declined := flag.Bool("declined", false, "make the payment fail")
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: trip [-declined] NAME")
	}
	if err := run(trip{Name: flag.Arg(0), Declined: *declined}); err != nil {
		log.Fatal(err)
	}
}

func run(t trip) error {
	engine, err := durable.Open("trip.db")
	if err != nil {
		return err
	}
	defer engine.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	reference, err := bookTrip.Run(ctx, engine, t)
	switch {
	case errors.Is(err, durable.ErrInputChanged):
		return fmt.Errorf("the trip %q was begun with other flags; use those, or another name", t.Name)
	case err != nil:
		return fmt.Errorf("the trip is not booked: %w", err)
	}
	fmt.Println("the trip is booked, with the reference", reference)
	return nil
}
