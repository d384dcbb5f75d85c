package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"strconv"
	"sync"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

// cardLimit is the most that the provider's one card pays.
const cardLimit = 100_00

// provider stands in for a payment and shipping service. As real ones do, it
// recognises a repeated request by its Idempotency-Key, and sends a webhook until
// that is acknowledged.
type provider struct {
	// ctx ends the webhooks.
	ctx    context.Context
	signer *standardwebhooks.Webhook
	// shop returns where webhooks go.
	shop func() string
	// pause comes before each attempt at a webhook.
	pause time.Duration
	log   *log.Logger

	webhooks sync.WaitGroup
	mu       sync.Mutex
	// created has the IDs of charges and shipments, by idempotency key.
	created map[string]string
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	kind := map[string]string{"/charges": "charge", "/shipments": "shipment"}[r.URL.Path]
	key := r.Header.Get("Idempotency-Key")
	var o Order
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 1<<16)).Decode(&o); err != nil || kind == "" || key == "" {
		http.Error(w, "send an order to /charges or /shipments, with an Idempotency-Key", http.StatusBadRequest)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	id, repeat := p.created[key]
	if !repeat {
		id = fmt.Sprintf("%s-%d", kind, len(p.created)+1)
		p.created[key] = id
		p.log.Printf("made %s for order %q", id, o.ID)
		if kind == "charge" {
			p.webhooks.Go(func() { p.notify("event-"+key, Payment{Order: o.ID, Paid: o.Cents <= cardLimit}) })
		}
	}
	_ = json.NewEncoder(w).Encode(Created{id}) // A shop that has gone asks again.
}

func (p *provider) notify(id string, payment Payment) {
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-time.After(p.pause):
		}
		err := p.send(id, payment)
		if err == nil {
			return
		}
		p.log.Printf("the webhook for order %q will be sent again: %v", payment.Order, err)
	}
}

func (p *provider) send(id string, payment Payment) error {
	body, err := json.Marshal(payment)
	if err != nil {
		return err
	}
	now := time.Now()
	signature, err := p.signer.Sign(id, now, body)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(p.ctx, http.MethodPost, p.shop(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set(standardwebhooks.HeaderWebhookID, id)
	req.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	req.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("the shop answered %d", resp.StatusCode)
	}
	return nil
}
