package browsertest

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
)

// shop is the application whose runs the tests look at.
type shop struct {
	// mended ends the outages that make its runs fail.
	mended atomic.Bool
	// pace scales how long its steps take. It is zero on the real clock.
	pace atomic.Int64
	// photos lets one photo through the import for each value that it is sent.
	photos chan struct{}

	billing                                          *durable.Workflow[billingInput, receipt]
	order, refund, payout, shipment, trip, statement *durable.Workflow[order, string]
	catalogue, resize                                *durable.Workflow[int, int]
	emails, payments                                 *durable.Queue
}

type billingInput struct {
	Date     string   `json:"date"`
	Regions  []string `json:"regions"`
	Currency string   `json:"currency"`
	DryRun   bool     `json:"dry_run"`
}

type receipt struct {
	Invoices int `json:"invoices"`
}

type order struct {
	Number int `json:"number"`
	Cents  int `json:"cents"`
}

type parcel struct {
	Carrier string `json:"carrier"`
}

var delivered = durable.NewSignal[parcel]("delivered")

// work is a step that takes a time, and fails with an outage until it is mended.
func work[O any](ctx context.Context, s *shop, name string, took time.Duration, out O, outage error, opts ...durable.CallOption) (O, error) {
	return durable.Step(ctx, name, func(ctx context.Context) (O, error) {
		time.Sleep(took * time.Duration(s.pace.Load()))
		if s.mended.Load() {
			return out, nil
		}
		return out, outage
	}, opts...)
}

type fields = map[string]any

func newShop() *shop {
	s := &shop{
		photos:   make(chan struct{}),
		emails:   durable.NewQueue("emails", durable.Rate(100, time.Minute)),
		payments: durable.NewQueue("payments", durable.Concurrency(8), durable.PerKey(1)),
	}
	s.billing = durable.NewWorkflow("nightly-billing", s.bill, durable.ID("billing-{date}"))
	s.order = durable.NewWorkflow("checkout", s.checkout, durable.ID("order-{number}"), durable.OnQueue(s.payments))
	s.statement = durable.NewWorkflow("statement", func(ctx context.Context, o order) (string, error) {
		return work(ctx, s, "send", 300*time.Millisecond, "sent", nil)
	}, durable.ID("statement-{number}"), durable.OnQueue(s.emails))
	s.refund = durable.NewWorkflow("refund", func(ctx context.Context, o order) (string, error) {
		ok, err := durable.Approve(ctx, "manager", fmt.Sprintf("Refund €%d.00 for order %d?", o.Cents/100, o.Number), durable.Timeout(48*time.Hour))
		if err != nil || !ok {
			return "kept", err
		}
		return durable.Ask(ctx, "note", "What should the customer be told?", nil)
	}, durable.ID("refund-{number}"))
	s.payout = durable.NewWorkflow("payout", func(ctx context.Context, o order) (string, error) {
		return durable.Step(ctx, "wire-transfer", func(ctx context.Context) (string, error) {
			if s.mended.Load() {
				return "sent again", nil
			}
			<-ctx.Done()
			return "", fmt.Errorf("POST https://bank.example/v2/transfers: %w", ctx.Err())
		}, durable.AtMostOnce(), durable.Timeout(30*time.Second))
	}, durable.ID("payout-{number}"))
	s.shipment = durable.NewWorkflow("shipment", func(ctx context.Context, o order) (string, error) {
		if _, err := work(ctx, s, "print-label", 2*time.Second, fields{"tracking": "JD0146000031"}, nil); err != nil {
			return "", err
		}
		p, err := delivered.Wait(ctx, durable.Timeout(14*24*time.Hour))
		return p.Carrier, err
	}, durable.ID("shipment-{number}"))
	s.trip = durable.NewWorkflow("exchange", s.exchange, durable.ID("exchange-{number}"))

	thumbnail := durable.NewTask("thumbnail", func(ctx context.Context, n int) (int, error) {
		time.Sleep(time.Duration(s.pace.Load()) * time.Second)
		if n%5 == 3 && !s.mended.Load() {
			return 0, durable.Permanent(fmt.Errorf("photo-%d.heic: image: unknown format", n))
		}
		return 640, nil
	})
	s.resize = durable.NewWorkflow("resize", func(ctx context.Context, n int) (int, error) {
		// The photos that can be read are enough.
		widths, _ := thumbnail.Map(ctx, count(n), durable.KeepGoing(), durable.Concurrency(3), durable.KeyBy(photoName))
		return len(widths), nil
	})
	fetch := durable.NewTask("import", func(ctx context.Context, n int) (int, error) {
		select {
		case <-s.photos:
			return n, nil
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	})
	s.catalogue = durable.NewWorkflow("catalogue-import", func(ctx context.Context, n int) (int, error) {
		done, err := fetch.Map(ctx, count(n), durable.KeyBy(photoName))
		return len(done), err
	})
	return s
}

func photoName(n int) string { return fmt.Sprint("photo-", n) }

func count(n int) (numbers []int) {
	for i := range n {
		numbers = append(numbers, i+1)
	}
	return numbers
}

func (s *shop) workflows() []durable.AnyWorkflow {
	return []durable.AnyWorkflow{s.billing, s.order, s.refund, s.payout, s.shipment, s.trip, s.statement, s.resize, s.catalogue}
}

func (s *shop) bill(ctx context.Context, in billingInput) (receipt, error) {
	if _, err := work(ctx, s, "load-accounts", 6200*time.Millisecond, fields{"accounts": 4812}, nil); err != nil {
		return receipt{}, err
	}
	sum := durable.NewTask("sum-usage", func(ctx context.Context, region string) (fields, error) {
		weight := len(region) + int(region[0])%7
		time.Sleep(time.Duration(s.pace.Load()) * time.Duration(weight) * 2300 * time.Millisecond)
		return fields{"cents": weight * 1_284_113, "events": weight * 90_417}, nil
	})
	if _, err := sum.Map(ctx, in.Regions, durable.Concurrency(3), durable.KeyBy(func(r string) string { return r })); err != nil {
		return receipt{}, err
	}
	if _, err := work(ctx, s, "apply-credits", 4100*time.Millisecond, fields{"credited": 163}, nil); err != nil {
		return receipt{}, err
	}
	if _, err := work(ctx, s, "compute-vat", 8700*time.Millisecond, fields{"countries": 31}, nil); err != nil {
		return receipt{}, err
	}
	if _, err := work(ctx, s, "render-invoices", 17400*time.Millisecond, receipt{4812}, nil); err != nil {
		return receipt{}, err
	}
	err := durable.Do(ctx, "post-to-ledger", func(ctx context.Context) error {
		durable.Log(ctx).Info("posting batch", "invoices", 4812)
		time.Sleep(time.Duration(s.pace.Load()) * 3 * time.Second)
		if !s.mended.Load() {
			durable.Log(ctx).Warn("ledger refused the batch", "status", 503, "request", "req_8f3a61")
			return errors.New("POST https://ledger.example/v1/batches: 503 Service Unavailable: down for maintenance")
		}
		return nil
	}, durable.Backoff(backoff.Exponential(4*time.Second, time.Minute)))
	return receipt{4812}, err
}

func (s *shop) checkout(ctx context.Context, o order) (string, error) {
	var declined error
	if o.Number%17 == 0 {
		declined = durable.Permanent(errors.New("card_declined: the card has expired"))
	}
	if _, err := work(ctx, s, "reserve-stock", 180*time.Millisecond, fields{"warehouse": "AMS-2"}, nil); err != nil {
		return "", err
	}
	return work(ctx, s, "charge-card", time.Duration(600+o.Number*137%900)*time.Millisecond, fmt.Sprint("ch_", o.Number), declined)
}

func (s *shop) exchange(ctx context.Context, o order) (string, error) {
	release := durable.NewTask("release-stock", func(context.Context, int) (bool, error) {
		if o.Number%2 == 0 && !s.mended.Load() {
			return false, durable.Permanent(errors.New("warehouse: the reservation is locked by a stocktake"))
		}
		return true, nil
	})
	durable.Compensate(ctx, release, o.Number)
	return s.order.Call(ctx, order{Number: 17 * o.Number, Cents: o.Cents}, durable.OnQueue(nil))
}
