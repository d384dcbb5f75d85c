package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
	"github.com/durable/durable/relay"
)

// relaySettings names the fields of [relay.Config] as the command's user sets them.
var relaySettings = strings.NewReplacer(
	"Config.Token", "RELAY_TOKEN", "Config.SigningKey", "RELAY_SIGNING_KEY", "Config.OtherKeys", "RELAY_OTHER_KEYS",
	"Config.Allow", "--allow", "crypto/rand.Text", "`openssl rand -hex 32`",
)

func (p *program) relayCommands() []*cobra.Command {
	var addr string
	var allow []string
	cmd := p.command(spec{
		use: "relay", short: "Take messages from QStash clients, and deliver them",
		long: "Set RELAY_TOKEN, which clients send, and RELAY_SIGNING_KEY, with which receivers verify.\n" +
			"RELAY_OTHER_KEYS lists earlier signing keys, with commas. It speaks plain HTTP: beyond a\n" +
			"network that you trust, put it behind TLS.",
		example: "relay --allow http://localhost:3000",
	}, func(ctx context.Context, _ []string) error {
		config := relay.Config{
			Token: os.Getenv("RELAY_TOKEN"), SigningKey: os.Getenv("RELAY_SIGNING_KEY"), Allow: allow, Logger: p.logger(true),
			OtherKeys: strings.Fields(strings.ReplaceAll(os.Getenv("RELAY_OTHER_KEYS"), ",", " ")),
		}
		// New only keeps the engine, so this finds a fault before a database is created.
		if _, err := relay.New(new(durable.Engine), config); err != nil {
			return usagef("%s", relaySettings.Replace(err.Error()))
		}
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
		if err != nil {
			return usagef("%v; give --addr a free host and port, such as 127.0.0.1:8080", err)
		}
		defer listener.Close()
		err = p.open(ctx, mayCreate, p.reporting(false, false), func(e *durable.Engine) error { return p.serveRelay(ctx, e, config, listener) })
		if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
			return nil
		}
		return err
	})
	cmd.Flags().StringVar(&addr, "addr", "127.0.0.1:8080", "the `host:port` to listen on; port 0 picks a free one")
	cmd.Flags().StringArrayVar(&allow, "allow", nil, "a `URL` under which messages may go; needed, and may be repeated")
	return []*cobra.Command{cmd}
}

// serveRelay answers clients and delivers their messages until ctx ends.
func (p *program) serveRelay(ctx context.Context, e *durable.Engine, config relay.Config, listener net.Listener) error {
	r, err := relay.New(e, config)
	if err != nil {
		return err
	}
	url := fmt.Sprint("http://", listener.Addr())
	if err := cmp.Or(p.result(map[string]string{"url": url}, "The relay is at %s", url), p.out.Flush()); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return p.serveHTTP(ctx, r, listener) })
	group.Go(func() error { return e.Serve(ctx, r.Workflow()) })
	return group.Wait()
}
