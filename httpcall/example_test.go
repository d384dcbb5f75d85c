package httpcall_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/durable/durable"
	"github.com/durable/durable/httpcall"
)

func ExamplePostJSON() {
	requests := 0
	payments := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests++; requests == 1 {
			w.Header().Set("Retry-After", "0")
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		fmt.Fprint(w, `{"id": "ch_1"}`)
	}))
	defer payments.Close()
	engine, err := durable.Open(":memory:", durable.Logger(nil))
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()

	type Charge struct{ ID string }
	client := httpcall.New(payments.Client())
	pay := durable.NewWorkflow("pay", func(ctx context.Context, cents int) (Charge, error) {
		return httpcall.PostJSON[Charge](ctx, client, "charge", payments.URL, map[string]int{"cents": cents})
	})
	for range 2 {
		charge, err := pay.Run(context.Background(), engine, 1200)
		fmt.Println(charge.ID, err, "after", requests, "requests")
	}
	// Output:
	// ch_1 <nil> after 2 requests
	// ch_1 <nil> after 2 requests
}

func ExampleStatusError() {
	payments := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "card expired", http.StatusPaymentRequired)
	}))
	defer payments.Close()
	engine, err := durable.Open(":memory:")
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()

	pay := durable.NewWorkflow("pay", func(ctx context.Context, order string) (string, error) {
		_, err := httpcall.New(nil).Do(ctx, "charge", httpcall.Request{Method: "POST", URL: payments.URL, Body: []byte(order)})
		if refused, ok := errors.AsType[*httpcall.StatusError](err); ok {
			return fmt.Sprintf("%d: %s", refused.StatusCode, refused.Body), nil // The same on replay.
		}
		return "paid", err
	})
	outcome, err := pay.Run(context.Background(), engine, "order-42")
	fmt.Print(err, " ", outcome)
	// Output: <nil> 402: card expired
}

func ExamplePrepare() {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%q", r.Header.Get("Authorization"))
	}))
	defer api.Close()

	client := httpcall.New(nil, httpcall.Prepare(func(r *http.Request) error {
		r.Header.Set("Authorization", "Bearer fresh-for-each-attempt")
		return nil
	}))
	fmt.Println(httpcall.GetJSON[string](context.Background(), client, "echo", api.URL))
	// Output: Bearer fresh-for-each-attempt <nil>
}

func ExampleMaxBody() {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "more than ten bytes")
	}))
	defer api.Close()

	_, err := httpcall.New(nil, httpcall.MaxBody(10)).Do(context.Background(), "fetch", httpcall.Request{URL: api.URL})
	fmt.Println(errors.Is(err, httpcall.ErrTooLarge))
	// Output: true
}
