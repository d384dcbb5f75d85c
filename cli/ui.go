package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
)

// dashboard holds the settings of the dashboard's server.
type dashboard struct {
	addr, token string
	readOnly    bool
	hosts       []string
}

func (d *dashboard) flags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&d.token, "token", "", "the `secret` that the dashboard asks for (default $DURABLE_TOKEN, which ps does not show)")
	flags.BoolVar(&d.readOnly, "read-only", false, "let the dashboard change nothing")
	flags.StringSliceVar(&d.hosts, "allow-host", nil, "a host `name` that the dashboard answers to; may be repeated")
}

func (p *program) uiCommand() *cobra.Command {
	var d dashboard
	cmd := p.command(spec{
		use: "ui", short: "Serve the dashboard, its JSON API and its metrics",
		long:    "Any address but a loopback one needs a token. It speaks plain HTTP: beyond a network that\nyou trust, put it behind TLS.",
		example: "ui\nui --addr 127.0.0.1:9000 --read-only",
	}, func(ctx context.Context, _ []string) error {
		if err := d.check(); err != nil {
			return err
		}
		return p.withEngine(ctx, func(e *durable.Engine) error {
			listener, err := p.listen(ctx, &d)
			if err != nil {
				return err
			}
			return p.serveDashboard(ctx, e, &d, listener)
		})
	})
	cmd.Flags().StringVar(&d.addr, "addr", "127.0.0.1:8383", "the `host:port` to listen on; port 0 picks a free one")
	d.flags(cmd)
	return cmd
}

// check settles the address and the token, before anything listens.
func (d *dashboard) check() error {
	d.token = cmp.Or(d.token, os.Getenv("DURABLE_TOKEN"))
	host, port, err := net.SplitHostPort(d.addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return usagef("%q is not an address to listen on; give a host and a port, such as 127.0.0.1:8383", d.addr)
	}
	if host == "localhost" {
		// A resolver could say otherwise.
		host, d.addr = "127.0.0.1", net.JoinHostPort("127.0.0.1", port)
	}
	if d.token == "" && !net.ParseIP(host).IsLoopback() {
		return usagef("other machines could reach %q and steer every run; set DURABLE_TOKEN to a long random secret, "+
			"or listen on 127.0.0.1:%s", d.addr, port)
	}
	return nil
}

func (p *program) listen(ctx context.Context, d *dashboard) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", d.addr)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address for the dashboard", err)
	}
	url := "http://" + listener.Addr().String() + "/"
	if err := cmp.Or(p.result(map[string]string{"url": url}, "The dashboard is at %s", url), p.out.Flush()); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// serveDashboard serves until ctx ends, and closes the listener.
func (p *program) serveDashboard(ctx context.Context, e *durable.Engine, d *dashboard, listener net.Listener) error {
	opts := []admin.Option{admin.Token(d.token), admin.Workflows(p.workflows()...), admin.AllowHosts(d.hosts...)}
	if d.readOnly {
		opts = append(opts, admin.ReadOnly())
	}
	return p.serveHTTP(ctx, admin.Handler(e, opts...), listener)
}

func (p *program) serveHTTP(ctx context.Context, handler http.Handler, listener net.Listener) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		ErrorLog:          slog.NewLogLogger(p.logger(false).Handler(), slog.LevelWarn),
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close() // Requests that are still open are cut off, which is all that can fail.
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
