// Clients of the admin API import its JSON types from this one file.
export type { Traffic } from '../monitoring/traffic.js';
export type { AdjustmentResult, ResetBody, TopupBody, UndoBody } from './changes/adjust.js';
export type { AuditEntry } from './changes/audit.js';
export type { LiveExplanation, UnitReport, UserReport } from './counters/explain.js';
export type { Match, SearchResult, TopCounter, TopList } from './counters/search.js';
export type { Completeness, HistoryPage, HistoryRow } from './history/history.js';
export type { InvoicePage, InvoiceRow } from './accounts/invoice.js';
export type { Page } from './http/paging.js';
export type { Caller, TokenRole } from './http/roles.js';
export type { RetireResult } from './cluster/retire.js';
export type { RulesPage } from './cluster/rules.js';
export type { ShadowHit, ShadowPage } from './counters/shadow.js';
export type { CounterDetail, LimitDetail, RuleLine } from './counters/detail.js';
export type { Status } from './cluster/status.js';
export type { CounterUsage, WindowUsage } from './counters/usage.js';
export type { Verdict } from './counters/verdict.js';
