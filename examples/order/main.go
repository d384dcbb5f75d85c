// Order charges a customer, waits for the payment service's signed webhook, and
// ships. Start the stand-in service, and then an order in another terminal:
//
//	go run ./examples/order provider
//	go run ./examples/order buy 42
//
// Kill the order at any moment and run it again: the customer is charged once, and
// the goods are shipped once.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/durable/durable"
)

const (
	providerAddress = "127.0.0.1:8471"
	shopAddress     = "127.0.0.1:8472"
	// demoSecret is for this demonstration. A real one comes from the provider, and
	// stays out of the source.
	demoSecret = "whsec_b25seS1mb3ItdGhlLW9yZGVyLWV4YW1wbGU="
)

func main() {
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 1 && args[0] == "provider":
		err = runProvider()
	case len(args) == 2 && args[0] == "buy":
		err = runShop(Order{ID: args[1], Cents: 12_00})
	default:
		err = errors.New("usage: order provider | order buy ID")
	}
	if err != nil {
		log.Fatal(err)
	}
}

func runShop(o Order) error {
	engine, err := durable.Open("orders.db")
	if err != nil {
		return err
	}
	defer engine.Close()
	listener, err := net.Listen("tcp", shopAddress)
	if err != nil {
		return err
	}
	webhook, err := newWebhook(engine, demoSecret)
	if err != nil {
		return err
	}
	log.Printf("placing order %q; kill me whenever you like", o.ID)
	return buy(engine, listener, webhook, "http://"+providerAddress, o)
}

// buy takes webhooks while it runs an order to its end. A real shop would Start
// its orders, and leave them to Engine.Serve.
func buy(engine *durable.Engine, listener net.Listener, webhook http.Handler, provider string, o Order) error {
	ctx, stop := context.WithCancelCause(context.Background())
	defer stop(nil)
	server := &http.Server{Handler: webhook, ReadTimeout: 10 * time.Second}
	go func() { stop(server.Serve(listener)) }()

	outcome, err := newOrders(provider).Run(ctx, engine, o)
	if err == nil {
		fmt.Println(outcome)
	}
	// Shutdown lets the answer to the last webhook go out.
	return errors.Join(err, server.Shutdown(context.Background()))
}

func runProvider() error {
	signer, err := standardwebhooks.NewWebhook(demoSecret)
	if err != nil {
		return err
	}
	server := &http.Server{Addr: providerAddress, ReadTimeout: 10 * time.Second, Handler: &provider{
		ctx: context.Background(), signer: signer, shop: func() string { return "http://" + shopAddress },
		pause: 3 * time.Second, log: log.Default(), created: map[string]string{},
	}}
	log.Printf("the provider is starting on %s", providerAddress)
	return server.ListenAndServe()
}
