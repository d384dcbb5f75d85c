package postgres_test

import (
	"bytes"
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// proxy is a network between a store and the test's server that can fail.
type proxy struct {
	address string
	// loseRequest and loseAnswer cut the connection at the next COMMIT: before
	// the server gets it, or once the server has answered.
	loseRequest, loseAnswer atomic.Bool
	// delay cuts only the client off at the next COMMIT. late then gets a function
	// that hands the request to the server after all, and waits for its answer.
	delay atomic.Bool
	late  chan func()
	// Connections older than generation drop all that they carry.
	generation atomic.Int64
	// dark does the same to every connection.
	dark     atomic.Bool
	requests atomic.Int64
}

func newProxy(t *testing.T, address string) *proxy {
	u, err := url.Parse(address)
	require.NoError(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	target := u.Host
	u.Host = listener.Addr().String()
	// In this mode each statement's text is on the wire.
	p := &proxy{address: with(t, with(t, u.String(), "default_query_exec_mode", "exec"), "sslmode", "disable")}
	p.late = make(chan func(), 1)

	var group sync.WaitGroup
	var conns []net.Conn
	accepting := make(chan struct{})
	go func() {
		defer close(accepting)
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				_ = client.Close()
				continue
			}
			conns = append(conns, client, server)
			p.relay(&group, client, server)
		}
	}()
	t.Cleanup(func() {
		_ = listener.Close()
		<-accepting
		for _, conn := range conns {
			_ = conn.Close()
		}
		group.Wait()
	})
	return p
}

func (p *proxy) relay(group *sync.WaitGroup, client, server net.Conn) {
	born := p.generation.Load()
	silent := func() bool { return p.dark.Load() || born < p.generation.Load() }
	pipe := func(from, to net.Conn, cut func([]byte) bool) {
		for buffer := make([]byte, 64<<10); ; {
			n, err := from.Read(buffer)
			switch {
			case err != nil && silent():
				return
			case err != nil || cut(buffer[:n]):
				_, _ = from.Close(), to.Close()
				return
			case !silent():
				_, _ = to.Write(buffer[:n])
			}
		}
	}
	var doomed atomic.Bool
	ended := make(chan struct{})
	group.Go(func() {
		pipe(client, server, func(data []byte) bool {
			p.requests.Add(1)
			commits := bytes.Contains(data, []byte("COMMIT\x00")) || bytes.Contains(data, []byte("last_large <"))
			if commits && p.loseAnswer.CompareAndSwap(true, false) {
				doomed.Store(true)
			}
			if commits && p.delay.CompareAndSwap(true, false) {
				doomed.Store(true)
				p.late <- func() {
					_, _ = server.Write(data)
					<-ended
				}
				_ = client.Close()
				<-ended
				return true
			}
			return commits && p.loseRequest.CompareAndSwap(true, false)
		})
	})
	group.Go(func() {
		defer close(ended)
		pipe(server, client, func([]byte) bool { return doomed.Load() })
	})
}
