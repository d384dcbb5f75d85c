package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/httpcall"
	"github.com/durable/durable/relay"
)

// Order is what the customer asked for.
type Order struct {
	ID    string `json:"id"`
	Cents int    `json:"cents"`
}

// Created is the provider's answer to a request for a charge or a shipment.
type Created struct {
	ID string `json:"id"`
}

// Payment is the provider's webhook: how a charge turned out.
type Payment struct {
	Order string `json:"order"`
	Paid  bool   `json:"paid"`
}

var settled = durable.NewSignal[Payment]("settled")

// newOrders returns the workflow, which calls the provider at the given URL.
func newOrders(provider string) *durable.Workflow[Order, string] {
	client := httpcall.New(nil)
	return durable.NewWorkflow("order", func(ctx context.Context, o Order) (string, error) {
		// A kill in mid-request sends it again with the same Idempotency-Key, so
		// the customer is charged once.
		charge, err := httpcall.PostJSON[Created](ctx, client, "charge", provider+"/charges", o)
		if err != nil {
			return "", err
		}
		// The webhook may come before this line, or while the shop is down.
		payment, err := settled.Wait(ctx, durable.Timeout(24*time.Hour))
		if err != nil {
			return "", err
		}
		if !payment.Paid {
			return fmt.Sprintf("order %s: charge %s was declined", o.ID, charge.ID), nil
		}
		shipment, err := httpcall.PostJSON[Created](ctx, client, "ship", provider+"/shipments", o)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf("order %s: paid by %s, shipped as %s", o.ID, charge.ID, shipment.ID), nil
	}, durable.ID("order-{ID}"))
}

// newWebhook returns the handler that turns the provider's webhook into a signal.
// It answers only once the signal is on disk, so a kill makes the provider send it again.
func newWebhook(engine *durable.Engine, secret string) (http.Handler, error) {
	verify, err := relay.StandardWebhooks(secret)
	if err != nil {
		return nil, err
	}
	route := func(p Payment) (string, bool) { return "order-" + p.Order, true }
	return relay.SignalHandler(engine, settled, route, relay.Inbound{Verify: verify, Rate: 100})
}
