package relay_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/durable/durable"
	"github.com/durable/durable/relay"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// drain stands for a worker: an application calls [durable.Engine.Serve].
func drain(engine *durable.Engine, work ...durable.ServeOption) {
	if err := engine.Drain(context.Background(), work...); err != nil {
		log.Fatal(err)
	}
}

func ExampleRelay_Publish() {
	partner := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Printf("%s %s %s\n", r.Method, r.URL, must(io.ReadAll(r.Body)))
	}))
	defer partner.Close()
	engine := must(durable.Open(":memory:"))
	defer engine.Close()

	r := must(relay.New(engine, relay.Config{Token: token, SigningKey: key, Allow: []string{partner.URL + "/hooks"}}))
	for range 2 {
		m := relay.Message{URL: partner.URL + "/hooks/orders", Body: []byte(`{"id":42}`), DedupID: "order-42"}
		fmt.Println("deduplicated:", must(r.Publish(context.Background(), m)).Deduplicated)
	}
	drain(engine, r.Workflow())
	// Output:
	// deduplicated: false
	// deduplicated: true
	// POST /hooks/orders {"id":42}
}

func ExampleRelay_Wrap() {
	partner := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println(r.Method, r.URL, r.Header.Get("X-Team"))
	}))
	defer partner.Close()
	engine := must(durable.Open(":memory:"))
	defer engine.Close()

	r := must(relay.New(engine, relay.Config{Token: token, SigningKey: key, Allow: []string{partner.URL}}))
	app := httptest.NewServer(r.Wrap(http.NewServeMux()))
	defer app.Close()

	req := must(http.NewRequest("POST", app.URL+"/v2/publish/"+partner.URL+"/hook?v=2", strings.NewReader("hello")))
	req.Header.Set("Authorization", "Bearer "+token)
	req.Header.Set("Upstash-Forward-X-Team", "billing")
	resp, err := app.Client().Do(req)
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
	drain(engine, r.Workflow())
	// Output:
	// 200 OK
	// POST /hook?v=2 billing
}

func ExampleRelay_DeadLetters() {
	status := http.StatusBadGateway
	partner := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
	defer partner.Close()
	engine := must(durable.Open(":memory:", durable.Logger(nil)))
	defer engine.Close()

	ctx := context.Background()
	r := must(relay.New(engine, relay.Config{Token: token, SigningKey: key, Allow: []string{partner.URL}}))
	receipt := must(r.Publish(ctx, relay.Message{URL: partner.URL, Body: []byte("hello"), Retries: new(0)}))
	drain(engine, r.Workflow())

	status = http.StatusOK
	for dead, err := range r.DeadLetters(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s after %d attempt\n", dead.Message.Body, dead.Status, len(dead.Attempts))
		if err := r.Replay(ctx, dead.ID); err != nil {
			log.Fatal(err)
		}
	}
	drain(engine, r.Workflow())
	fmt.Println(must(r.Get(ctx, receipt.MessageID)).Status)
	// Output:
	// hello: failed after 1 attempt
	// completed
}

func ExampleStartHandler() {
	engine := must(durable.Open(":memory:"))
	defer engine.Close()
	mux := http.NewServeMux()
	app := httptest.NewServer(mux)
	defer app.Close()

	type User struct{ Name string }
	welcome := durable.NewWorkflow("welcome", func(ctx context.Context, u User) (string, error) {
		return "Welcome, " + u.Name, nil
	})
	verify := must(relay.QStash(app.URL+"/signup", key, nextKey))
	mux.Handle("/signup", must(relay.StartHandler(engine, welcome, nil, relay.Inbound{Verify: verify, Rate: 100})))

	// The sender, here a relay on the same engine.
	ctx := context.Background()
	r := must(relay.New(engine, relay.Config{Token: token, SigningKey: key, Allow: []string{app.URL}}))
	receipt := must(r.Publish(ctx, relay.Message{URL: app.URL + "/signup", Body: []byte(`{"name": "Ada"}`)}))

	drain(engine, r.Workflow(), welcome)
	fmt.Println(welcome.Handle(engine, "welcome:"+receipt.MessageID).Wait(ctx))
	// Output: Welcome, Ada <nil>
}

func ExampleSignalHandler() {
	engine := must(durable.Open(":memory:"))
	defer engine.Close()

	type Payment struct{ Order, Status string }
	paid := durable.NewSignal[Payment]("paid")
	order := durable.NewWorkflow("order", func(ctx context.Context, _ string) (string, error) {
		p, err := paid.Wait(ctx)
		return p.Status, err
	}, durable.ID("order-{}"))
	handler := must(relay.SignalHandler(engine, paid,
		func(p Payment) (string, bool) { return "order-" + p.Order, true },
		relay.Inbound{Verify: must(relay.StandardWebhooks(secret))}))

	// The webhook comes before its run, and is kept for it.
	const body = `{"order": "42", "status": "settled"}`
	hook, now := must(standardwebhooks.NewWebhook(secret)), time.Now()
	req, answer := httptest.NewRequest("POST", "/", strings.NewReader(body)), httptest.NewRecorder()
	req.Header.Set("webhook-id", "evt_1")
	req.Header.Set("webhook-timestamp", fmt.Sprint(now.Unix()))
	req.Header.Set("webhook-signature", must(hook.Sign("evt_1", now, []byte(body))))
	handler.ServeHTTP(answer, req)
	fmt.Print(answer.Code, " ", answer.Body)

	fmt.Println(order.Run(context.Background(), engine, "42"))
	// Output:
	// 200 {"runId":"order-42"}
	// settled <nil>
}
