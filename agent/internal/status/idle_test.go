package status

import (
	"bufio"
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"meshflow/internal/testenv"
)

// openIdle opens connections that send a text, and then neither read nor close.
func openIdle(t *testing.T, address string, count int, text string) (conns []net.Conn) {
	for range count {
		conn, err := net.Dial("tcp", address)
		testenv.Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, text)
		testenv.Check(t, err)
		conns = append(conns, conn)
	}
	return conns
}

// askBefore fails if no answer has come by a deadline.
func askBefore(t *testing.T, deadline time.Time, address, request string) string {
	t.Helper()
	conn := openIdle(t, address, 1, request)[0]
	testenv.Check(t, conn.SetDeadline(deadline))
	answer, err := io.ReadAll(conn)
	testenv.Check(t, err)
	return string(answer)
}

// sized answers /endless with a page that no socket buffer holds, and all else with "ok".
var sized = &Dialect{name: "sized", errorFormat: "%s", open: func(_ context.Context, _ Source, r request) (page, error) {
	return func(w *bufio.Writer) {
		block := strings.Repeat("ok", 1<<10)
		_, err := w.WriteString("ok")
		for err == nil && len(r.path) > 0 && r.path[0] == "endless" {
			_, err = w.WriteString(block)
		}
	}, nil
}}

func TestIdleClientsMakeWayForARequest(t *testing.T) {
	for name, c := range map[string]struct {
		count int
		text  string
	}{
		"silent":        {500, ""},
		"half a line":   {500, "GET /li"},
		"never closing": {500, "/small\n"},
		"never reading": {maxAnswers, "/endless\n"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address := serve(t, sized, nil)
			// Waiting for the idle clients' own timeouts would take at least this long.
			deadline := time.Now().Add(answerTimeout)
			for _, conn := range openIdle(t, address, c.count, c.text) {
				if c.text == "/endless\n" { // its answer must be under way
					_, err := conn.Read(make([]byte, 1))
					testenv.Check(t, err)
				}
			}
			if got := askBefore(t, deadline, address, "/small\n"); got != "ok" {
				t.Errorf("the answer is %q", got)
			}
		})
	}
}
