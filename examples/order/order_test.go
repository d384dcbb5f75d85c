package main

import (
	"context"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
)

const shipped = "order 42: paid by charge-1, shipped as shipment-2"

func newProvider(t *testing.T, shop func() string) *provider {
	signer, err := standardwebhooks.NewWebhook(demoSecret)
	require.NoError(t, err)
	p := &provider{ctx: t.Context(), signer: signer, shop: shop, pause: 20 * time.Millisecond, log: log.New(io.Discard, "", 0), created: map[string]string{}}
	t.Cleanup(p.webhooks.Wait)
	return p
}

// made returns what the provider has been made to do.
func (p *provider) made() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Values(p.created))
}

func listen(t *testing.T, h http.HandlerFunc) (url string) {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

// providerFor returns a provider whose webhooks go to the engine.
func providerFor(t *testing.T, e *durable.Engine) *provider {
	webhook, err := newWebhook(e, demoSecret)
	require.NoError(t, err)
	shop := listen(t, webhook.ServeHTTP)
	return newProvider(t, func() string { return shop })
}

func TestAnOrderSurvivesACrashAtEveryCheckpoint(t *testing.T) {
	var p atomic.Pointer[provider]
	url := listen(t, func(w http.ResponseWriter, r *http.Request) { p.Load().ServeHTTP(w, r) })
	outcome, err := durabletest.CrashEverywhere(t, newOrders(url), Order{ID: "42", Cents: 12_00}, durabletest.RealTime(),
		durabletest.Setup(func(t *testing.T, e *durable.Engine) { p.Store(providerFor(t, e)) }),
		durabletest.Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) {
			assert.Equal(t, []string{"charge-1", "shipment-2"}, p.Load().made())
		}))
	require.NoError(t, err)
	assert.Equal(t, shipped, outcome)
}

func TestADeclinedOrderIsNotShipped(t *testing.T) {
	e := durabletest.Engine(t)
	p := providerFor(t, e)
	outcome, err := newOrders(listen(t, p.ServeHTTP)).Run(context.Background(), e, Order{ID: "7", Cents: cardLimit + 1})
	require.NoError(t, err)
	assert.Equal(t, "order 7: charge charge-1 was declined", outcome)
	assert.Equal(t, []string{"charge-1"}, p.made())
}
