package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshflow/controller/internal/datadir"
	"meshflow/internal/netjson"
)

const defaultHTTP = "127.0.0.1:8080"

func httpFlag(cmd *cobra.Command, address *string) {
	cmd.Flags().StringVar(address, "http", defaultHTTP, "ask the controller that serves its API at `IP:PORT`")
}

// A client calls a running controller's API. Its token may be empty for a read on loopback.
type client struct{ address, token string }

// newClient takes the token from a controller's data directory.
func newClient(dataDir, address string) (client, error) {
	if _, err := os.Stat(dataDir); err != nil {
		return client{}, fmt.Errorf("name the controller's --data-dir: %w", err)
	}
	dir, err := datadir.Open(dataDir)
	if err != nil {
		return client{}, err
	}
	token, err := dir.Token()
	return client{address, token}, err
}

// call sends and receives JSON. It decodes a refusal into answer too.
func (c client) call(ctx context.Context, method, resource string, body, answer any) error {
	request, _ := json.Marshal(body) // the callers' bodies encode
	text, err := c.send(ctx, method, resource, request)
	return cmp.Or(err, json.Unmarshal(text, answer))
}

func (c client) send(ctx context.Context, method, resource string, body []byte) ([]byte, error) {
	at, err := parseHTTP(c.address)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, method, fmt.Sprintf("http://%v/api/v1/%s", at, resource), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	direct := http.Client{Timeout: time.Minute, Transport: new(http.Transport)} // unlike the default transport, it uses no proxy
	response, err := direct.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no controller answers (start it, or name it with --http): %w", err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, netjson.MaxSize))
	if err == nil && response.StatusCode >= http.StatusMultipleChoices {
		refusal := struct{ Error string }{strings.TrimSpace(string(answer))}
		_ = json.Unmarshal(answer, &refusal) // another server's answer is shown as it is
		err = fmt.Errorf("%v answers %s: %.300q", at, response.Status, refusal.Error)
	}
	return answer, err
}
