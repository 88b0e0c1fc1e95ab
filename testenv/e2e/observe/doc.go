// Package observe tests what a running gateway shows its operator: the trace,
// the logs, the metrics and, in a real browser, the web page.
package observe
