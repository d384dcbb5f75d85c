// Package admin serves an engine's dashboard, its JSON API and its Prometheus
// metrics from one [http.Handler].
//
//	mux.Handle("/jobs/", admin.Handler(engine))
//
// It mounts under any prefix, with or without [http.StripPrefix]; only a prefix that
// reads as an address of the API, such as /api/v1/, must be stripped. Below the prefix:
//
//	/                     the dashboard
//	/api/v1/              the JSON API
//	/api/v1/openapi.json  its OpenAPI document
//	/metrics              metrics in the Prometheus text format
//
// # Access
//
// Without a [Token], the handler answers only requests that come straight from this
// machine and name it as localhost or a loopback address; see [AllowHosts] for other
// names. With one, it answers any request that presents the token, and no other.
//
// A program presents the token as "Authorization: Bearer TOKEN". A browser is shown
// a sign-in form, and then keeps an HttpOnly session cookie for a week. A link
// signs in without the form if it ends in "#token=" and the token, escaped with
// [net/url.QueryEscape]:
//
//	http://10.0.0.5:8080/jobs/#token=TOKEN
//
// A browser does not send that part of a link, so it reaches no log; the page's
// script submits it and takes it out of the address bar.
//
// A request from another origin's page cannot change anything, and a request's body
// may be 1 MiB at most.
package admin

import (
	"net/http"

	"github.com/durable/durable"
)

// An Option is a setting of a [Handler].
type Option interface{ apply(*config) }

type option func(*config)

func (o option) apply(c *config) { o(c) }

type config struct {
	token     string
	readOnly  bool
	workflows []durable.AnyWorkflow
	hosts     []string
}

// Token requires every request to present a secret, and lets those that do come from
// any address. Make it long and random, as [crypto/rand.Text] does, and serve it over
// TLS beyond a network that you trust. An empty token is no token, which leaves the
// handler loopback only.
func Token(token string) Option { return option(func(c *config) { c.token = token }) }

// ReadOnly refuses every request that would change something, and leaves the
// controls for them off the pages.
func ReadOnly() Option { return option(func(c *config) { c.readOnly = true }) }

// Workflows lets the API and the dashboard start runs of the workflows, for a worker
// to execute. Nothing else needs it. It may be given more than once.
func Workflows(workflows ...durable.AnyWorkflow) Option {
	return option(func(c *config) { c.workflows = append(c.workflows, workflows...) })
}

// AllowHosts names the hosts, such as "jobs.example.com", that requests may be
// addressed to besides localhost and loopback addresses. Ports are ignored. It does
// not admit other machines: that takes a [Token]. With a token, any IP address is
// accepted too, and so is any name unless AllowHosts narrows them. It may be given
// more than once.
func AllowHosts(hosts ...string) Option {
	return option(func(c *config) { c.hosts = append(c.hosts, hosts...) })
}

// Handler returns the dashboard, API and metrics of an engine. It is safe for
// concurrent use, and does not close the engine. A fault in its arguments is
// reported in the answer to every request.
func Handler(engine *durable.Engine, opts ...Option) http.Handler {
	var c config
	for _, o := range opts {
		if o != nil {
			o.apply(&c)
		}
	}
	return newServer(engine, c)
}
