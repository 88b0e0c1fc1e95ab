package observe

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestMetricsAndWhoMaySeeThem(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, testbed.Standard().Keep("dns", "gwa", "hosta", "twin"))
	gw, a := bed.Gateway("gwa"), bed.Host("hosta")
	for line := range strings.Lines(bedtest.Must(gw.Run(t.Context(), "ss", "-Hltn"))(t)) {
		if !strings.Contains(line, ":53 ") && !strings.Contains(line, ":7410 ") {
			t.Errorf("with no web key, the gateway has %s", line)
		}
	}

	gw.Config.Web.Listen = "8053"
	check(t, gw.Restart(t.Context()))
	_, text := get(t, gw.Host, "http://127.0.0.1:8053/metrics", nil)
	bedtest.Contains(t, text, `ces_drops_total{reason="no_rule"} 0`, `ces_drops_total{reason="queue_full"} 0`, `ces_table_limit{table="bindings"} 65024`)
	if status, _ := get(t, gw.Host, "http://127.0.0.1:8053/api/flows", func(r *http.Request) { r.Host = "rebound.test:8053" }); status != http.StatusForbidden {
		t.Errorf("under another name: status %d", status)
	}
	if conn, err := a.Dial(t.Context(), "tcp", "10.1.0.1:8053"); err == nil {
		conn.Close()
		t.Error("a port alone listens beyond loopback")
	}

	gw.Config.Web.Listen = "10.1.0.1:8053"
	check(t, gw.WriteConfig(t.Context()))
	_, err := gw.CES(t.Context(), "check")
	bedtest.Contains(t, fmt.Sprint(err), `add "token"`)

	gw.Config.Web.TokenFile = "token"
	check(t, gw.WriteFile("token", []byte(token+"\n")))
	check(t, gw.Restart(t.Context()))
	const url = "http://10.1.0.1:8053/metrics"
	if status, _ := get(t, a, url, nil); status != http.StatusUnauthorized {
		t.Errorf("with no token: status %d", status)
	}
	withToken := func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+token) }
	send(t, a, "twin.cesa.test:9", "refused")
	check(t, testbed.Until(t.Context(), func() error {
		_, text = get(t, a, url, withToken)
		if !strings.Contains(text, `ces_drops_total{reason="no_rule"} 1`) {
			return errors.New(text)
		}
		return nil
	}))

	check(t, gw.WriteFile("token", []byte("another-"+token)))
	check(t, bedtest.Reload(t, gw))
	if status, _ := get(t, a, url, withToken); status != http.StatusUnauthorized {
		t.Errorf("with the old token: status %d", status)
	}
	gw.Config.Web.Listen = "8054"
	bedtest.Contains(t, fmt.Sprint(bedtest.Reload(t, gw)), "web.listen needs a restart")
}

func TestLogs(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard().Keep("dns", "gwa", "hosta", "hostd")
	config := topo.Node("gwa").Gateway
	config.Log, config.Timeouts.UDP = testbed.LogConfig{Format: "json", Mappings: "./mappings"}, time.Second
	bed := bedtest.Start(t, topo)
	gw := bed.Gateway("gwa")
	bedtest.Must(gw.Daemon.WaitOutput(t.Context(), `"level":"INFO","msg":"running","zone":"cesa.test"`))(t)

	server := bedtest.Must(bed.Host("hostd").ListenUDP(":8000"))(t)
	check(t, server.SetDeadline(time.Now().Add(30*time.Second)))
	send(t, bed.Host("hosta"), "hostd.public.test:8000", "hello")
	_, seen, err := server.ReadFromUDPAddrPort(make([]byte, 16))
	check(t, err)
	var lines []string
	check(t, testbed.Until(t.Context(), func() error {
		text := string(bedtest.Must(os.ReadFile(gw.Path("mappings")))(t))
		if lines = strings.Split(text, "\n"); len(lines) != 3 {
			return fmt.Errorf("the mapping log has %q", text)
		}
		return nil
	}))
	var opened, closed struct {
		Time, Since time.Time
	}
	check(t, errors.Join(json.Unmarshal([]byte(lines[0]), &opened), json.Unmarshal([]byte(lines[1]), &closed)))
	who := fmt.Sprintf(`"public":"198.51.100.1:%d","host":"hosta.cesa.test"`, seen.Port())
	bedtest.Contains(t, lines[0], "mapping opened", who, `"realm":"office","private":"10.1.0.120:`)
	bedtest.Contains(t, lines[1], "mapping closed", who)
	if !closed.Since.Equal(opened.Time) || !closed.Time.After(closed.Since) {
		t.Errorf("the times do not agree: %q", lines)
	}

	gw.Config.Log = testbed.LogConfig{Mappings: "no/such/directory"}
	bedtest.Contains(t, fmt.Sprint(bedtest.Reload(t, gw)), "log.mappings", "nothing has changed")
	bedtest.Must(gw.Daemon.WaitOutput(t.Context(), `"msg":"the config was not reloaded`))(t)
	gw.Config.Log = testbed.LogConfig{Level: "error", Mappings: "true"}
	check(t, bedtest.Reload(t, gw))
	send(t, bed.Host("hosta"), "hostd.public.test:8000", "again")
	bedtest.Must(gw.Daemon.WaitOutput(t.Context(), `msg="mapping opened" proto=udp public=\S+ host=hosta.cesa.test`))(t)
	if strings.Contains(gw.Daemon.Output(), "msg=reloaded") {
		t.Error("the new level was not applied")
	}
}
