import type { TokenRole } from '../../shared/accounts/roles.js';

// Clients of the admin API import its JSON types from this one file.
export type { Traffic } from '../monitoring/traffic.js';
export type { RemovalResult } from './accounts/edit.js';
export type { PlanAnswer, PlanResult } from './accounts/plans.js';
export type { AccountHistoryRow, AgentUsage } from './accounts/read.js';
export type { AccountResult } from './accounts/result.js';
export type { Settings } from './accounts/settings.js';
export type { AccountAnswer, AccountUsage } from './accounts/show.js';
export type { TokenAnswer, TokenResult } from './accounts/tokens.js';
export type { AdjustmentResult, ResetBody, TopupBody, UndoBody } from './changes/adjust.js';
export type { AuditEntry } from './changes/audit.js';
export type { LiveExplanation, UnitReport, UserReport } from './verdicts/explain.js';
export type { AddressReport, UserAddress } from './counters/addresses.js';
export type { Match, SearchResult, TopCounter, TopList } from './counters/search.js';
export type { Completeness, HistoryPage, HistoryRow } from './history/history.js';
export type { ImportLine, ImportResult } from './accounts/import/route.js';
export type { ImportProgress } from './accounts/import/thread.js';
export type { InvoicePage, InvoiceRow } from './accounts/invoice.js';
export type { Page } from './http/paging.js';
export type { Caller } from './http/roles.js';
export type { RetireResult } from './cluster/retire.js';
export type { RulesPage } from './cluster/rules.js';
export type { ShadowHit, ShadowPage } from './counters/shadow.js';
export type { CounterDetail, LimitDetail, RuleLine } from './counters/detail.js';
export type { ReloadResult, Status } from './cluster/status.js';
export type { CounterUsage, WindowUsage } from './counters/usage.js';
export type { Verdict } from './verdicts/verdict.js';
